# A node takes part in two moves at most, and a pause lets none begin or freeze.
admit p a b 0-9 a c 10 a c 11
  p.1 0-9: planned on a
  p.2 10: planned on a
  p.3 11: planned on a
claim p.1
  p.1 0-9: planned on a
pause
claim p.2
  refused: moves are paused
copy p.1
  p.1 0-9: copying on a
shadow p.1
  p.1 0-9: shadowing on a
freeze p.1
  refused: moves are paused
resume
claim p.2
  p.2 10: planned on a
claim p.3
  refused: move p.3 must wait: a node may take part in 2 moves at once

# A slot that cannot move is split off and aborted. Without a reason the part goes on.
split p.1 9 its key is too large
  p.1 0-8: shadowing on a
  p.4 9: cleaning on a aborted its key is too large
split p.1 5-8
  p.1 0-4: shadowing on a
  p.5 5-8: shadowing on a
split p.1 0-4
  refused: slots 0-4 cannot be split from move p.1

# What was copied from a replaced node is not to be trusted.
freeze p.1
  p.1 0-4: frozen on a
  epoch 4, fence on a, slot 0 is held
replace-node a c:1
  refused: nodes c and a have the same address, c:1
replace-node a a:2
  p.1 0-4: cleaning on a aborted node a was replaced
  p.2 10: planned on a
  p.3 11: planned on a
  p.4 9: cleaning on a aborted its key is too large
  p.5 5-8: cleaning on a aborted node a was replaced
  epoch 5, fence on a

# A draining node takes no slots, and a dead one leaves only when all of its slots have heirs.
set-node c
admit q a c 100
  refused: node c is draining, and takes no slots
remove-node a a b 0-16383
  refused: node a owns slots of move p.1, which is still cleaning
remove-node c
  p.2 10: done on a aborted node c was removed
  p.3 11: done on a aborted node c was removed
  epoch 6
claim p.1
  p.1 0-4: cleaning on a aborted node a was replaced
finish p.1
  p.1 0-4: done on a aborted node a was replaced
claim p.4
  p.4 9: cleaning on a aborted its key is too large
finish p.4
  p.4 9: done on a aborted its key is too large
claim p.5
  p.5 5-8: cleaning on a aborted node a was replaced
finish p.5
  p.5 5-8: done on a aborted node a was replaced
remove-node a a b 1-16383
  refused: node a still owns 1 slots
remove-node a a b 0-16383
  epoch 7
