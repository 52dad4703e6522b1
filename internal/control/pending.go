package control

// Pending returns the moves that need a migrator now: those that are not done, less those that a pause holds.
func (s *State) Pending() []*Move {
	return s.MovesWhere(func(m *Move) bool { return m.Active() && !s.heldByPause(m) })
}

func (s *State) heldByPause(m *Move) bool {
	switch m.Phase {
	case Frozen, Cleaning:
		return false
	case Switched:
		return s.Paused && m.AtTarget()
	}
	return s.Paused && !m.RollingBack()
}
