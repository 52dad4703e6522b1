# A move that meets no trouble. No step can be skipped.
admit p a b 0-9
  p.1 0-9: planned on a
copy p.1
  refused: move p.1: the move has changed since
claim p.1
  p.1 0-9: planned on a
switch p.1
  refused: move p.1 is planned, which allows no switch
copy p.1
  p.1 0-9: copying on a
shadow p.1
  p.1 0-9: shadowing on a
freeze p.1
  p.1 0-9: frozen on a
  epoch 4, fence on a, slot 0 is held
switch p.1
  p.1 0-9: switched on b
  epoch 5

# Its slots are in no other move until it is cleaned, and by then it cannot be undone.
admit q b c 5
  refused: slot 5 is in move p.1, which is still switched
clean p.1
  p.1 0-9: cleaning on b moved
rollback p.1
  refused: move p.1 is cleaning, which allows no rollback
claim p.1
  p.1 0-9: cleaning on b moved
finish p.1
  p.1 0-9: done on b moved
admit q b c 5
  q.1 5: planned on b

# A plan is admitted whole or not at all, and once.
admit q a b 100
  refused: plan q is approved already
admit r a b 100 a c 100-101
  refused: slot 100 is in move r.1, which is still planned
admit r a b 100 b c 101
  refused: slot 101 is on a, not on "b"
admit r a nobody 100
  refused: there is no node named "nobody"
admit r a b 16384
  refused: there is no slot 16384: the last is 16383
