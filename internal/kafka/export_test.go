package kafka

// CleanNow does what the cleaner does on its timer.
func (e *Embedded) CleanNow() { e.cluster.Compact() }
