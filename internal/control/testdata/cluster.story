create a=0-99 b=100-199 c=200-16383 a2<a b2<b
  a:1=0-99 b:1=100-199 c:1=200-16383
observe a=0-99 b=100-199 c=200-16383 a2<a b2<b
  no news
add-node d d:1
  refused: a cluster's nodes are the cluster's to change: use `redis-cli --cluster`, and Foreshard follows

# A node is in one move at a time.
admit p a:1 b:1 0-9 b:1 c:1 100
  p.1 0-9: planned on a:1
  p.2 100: planned on b:1
claim p.1
  p.1 0-9: planned on a:1
claim p.2
  refused: move p.2 must wait: a cluster's node takes part in one move at a time
copy p.1
  p.1 0-9: copying on a:1
freeze p.1
  refused: "freeze" is not a kind of record for this fleet

# Slots arrive while it is copying, and it follows its source through a failover.
observe a=5-99 b=0-4,100-199 c=200-16383 a2<a b2<b
  a:1=5-99 b:1=0-4,100-199 c:1=200-16383
observe a2=5-99 b=0-4,100-199 c=200-16383 a<a2 b2<b
  p.1 0-9: copying on b:1
  a2:1=5-99 b:1=0-4,100-199 c:1=200-16383

# A cancel is cleaned up by whoever claims it, and what has arrived stays.
remember
abort p.1 cancelled by someone
  p.1 0-9: cleaning on b:1 aborted cancelled by someone
late finish p.1 0-4
  refused: move p.1: the move has changed since
claim p.1
  p.1 0-9: cleaning on b:1 aborted cancelled by someone
finish p.1 0-5
  p.1 0-5: done on b:1 moved
  p.3 6-9: done on a2:1 aborted cancelled by someone
  a2:1=6-99 b:1=0-5,100-199 c:1=200-16383

# A look from before that must not undo it.
late observe a2=5-99 b=0-4,100-199 c=200-16383 b2<b
  refused: the placement has changed since the cluster was looked at

# Someone else takes a slot that a waiting move wanted.
observe a2=6-100 b=0-5,101-199 c=200-16383 a<a2 b2<b
  p.2 100: done on a2:1 aborted the cluster has changed: slot 100 is on a2:1, not on "b:1"
  a2:1=6-100 b:1=0-5,101-199 c:1=200-16383

# A rollback is a move back, and can be left half done too.
rollback p.3
  refused: move p.3 was aborted, and has nothing to undo
admit q b:1 c:1 0
  q.1 0: planned on b:1
rollback p.1
  refused: slot 0 is in move q.1, which is still planned
abort q.1
  q.1 0: done on b:1 aborted
rollback p.1
  p.1 0-5: planned on b:1
claim p.1
  p.1 0-5: planned on b:1
copy p.1
  p.1 0-5: copying on b:1
finish p.1 0-3 a key is too large
  p.1 0-3: done on a2:1 rolled-back
  p.4 4-5: done on b:1 moved rollback failed: a key is too large
  a2:1=0-3,6-100 b:1=4-5,101-199 c:1=200-16383

# A source that has given away its last slot is kept until its move has ended.
set-node c:1
  a2:1=0-3,6-100 b:1=4-5,101-199 c:1=200-16383(draining)
observe a2=0-3,6-100 b=4-5,101-199 c=200-16383 d= a<a2 b2<b
  a2:1=0-3,6-100 b:1=4-5,101-199 c:1=200-16383(draining) d:1=
admit r b:1 d:1 4-5,101-199
  r.1 4-5,101-199: planned on b:1
claim r.1
  r.1 4-5,101-199: planned on b:1
copy r.1
  r.1 4-5,101-199: copying on b:1
observe a2=0-3,6-100 c=200-16383 d=4-5,101-199 a<a2 b<d b2<d
  a2:1=0-3,6-100 c:1=200-16383(draining) d:1=4-5,101-199 b:1=(draining)
finish r.1 4-5,101-199
  r.1 4-5,101-199: done on d:1 moved
  a2:1=0-3,6-100 c:1=200-16383(draining) d:1=4-5,101-199 b:1=(draining)
observe a2=0-3,6-100 c=200-16383 d=4-5,101-199 a<a2 b<d b2<d
  a2:1=0-3,6-100 c:1=200-16383(draining) d:1=4-5,101-199
rollback r.1
  refused: move r.1 cannot be undone: there is no node named "b:1"

# A replica that was never seen takes over all the same, and slots that no one claims stay where they were.
observe a2=0-3,6-100 c2=300-16383 d=4-5,101-199 a<a2
  p.2 100: done on a2:1 aborted the cluster has changed: slot 100 is on a2:1, not on "b:1"
  q.1 0: done on a2:1 aborted
  a2:1=0-3,6-100 c2:1=200-16383(draining) d:1=4-5,101-199
