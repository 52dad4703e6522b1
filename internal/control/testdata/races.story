# The log's order decides between a switch and an abort.
admit p a b 0
  p.1 0: planned on a
claim p.1
  p.1 0: planned on a
copy p.1
  p.1 0: copying on a
shadow p.1
  p.1 0: shadowing on a
freeze p.1
  p.1 0: frozen on a
  epoch 4, fence on a, slot 0 is held
remember
abort p.1 overdue
  p.1 0: cleaning on a aborted overdue
  epoch 5
late switch p.1
  refused: move p.1: the move has changed since
claim p.1
  p.1 0: cleaning on a aborted overdue
finish p.1
  p.1 0: done on a aborted overdue

admit q a b 0
  q.1 0: planned on a
claim q.1
  q.1 0: planned on a
copy q.1
  q.1 0: copying on a
shadow q.1
  q.1 0: shadowing on a
freeze q.1
  q.1 0: frozen on a
  epoch 6, fence on a, slot 0 is held
remember
switch q.1
  q.1 0: switched on b
  epoch 7
late abort q.1 overdue
  refused: move q.1: the move has changed since

# A takeover thaws the slots and starts over, and the old holder is heard no more.
rollback q.1
  q.1 0: copying on b
shadow q.1
  q.1 0: shadowing on b
freeze q.1
  q.1 0: frozen on b
  epoch 8, fence on b, slot 0 is held
remember
claim q.1
  q.1 0: copying on b
  epoch 9
late switch q.1
  refused: move q.1: the move has changed since

# A rollback that fails keeps the copy. One that succeeds hands the slots back.
abort q.1 the owner is dead
  q.1 0: switched on b rollback failed: the owner is dead
rollback q.1
  q.1 0: copying on b
claim q.1
  q.1 0: copying on b
shadow q.1
  q.1 0: shadowing on b
freeze q.1
  q.1 0: frozen on b
  epoch 10, fence on b, slot 0 is held
switch q.1
  q.1 0: switched on a
  epoch 11
clean q.1
  q.1 0: cleaning on a rolled-back

# A move that has written nothing has nothing to clean.
admit r a c 7
  r.1 7: planned on a
abort r.1 cancelled
  r.1 7: done on a aborted cancelled
