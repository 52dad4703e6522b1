package affinity

// downsample drops about a third of the members. A group lighter than the new floor survives with
// probability weight/floor and then weighs floor, which leaves its expected weight as it was.
func (g *Graph[M]) downsample() {
	g.floor = g.floorToKeep(float64(g.capacity()) * 2 / 3)
	for i := range g.entries {
		e := &g.entries[i]
		switch {
		case e.weight >= g.floor:
		case g.draw()*g.floor < e.weight:
			e.weight = g.floor
		default:
			e.weight = 0
		}
	}
	g.compact()
}

// floorToKeep returns the floor at which about target members are expected to survive. The
// expectation is concave in 1/floor, so Newton's method climbs to it from below in a few steps.
func (g *Graph[M]) floorToKeep(target float64) float64 {
	inverse := 0.0
	for range 16 {
		var certain, sampled float64
		for _, e := range g.entries {
			if e.weight*inverse >= 1 {
				certain += float64(e.size)
			} else {
				sampled += float64(e.size) * e.weight
			}
		}
		if certain+sampled*inverse >= 0.98*target {
			break
		}
		inverse = (target - certain) / sampled
	}
	return 1 / inverse
}

// compact removes the groups whose weight is negligible.
func (g *Graph[M]) compact() {
	clear(g.index)
	kept, end := 0, int32(0)
	for _, e := range g.entries {
		if e.weight < minWeight {
			continue
		}
		copy(g.members[end:], g.membersOf(e))
		e.start = end
		g.entries[kept], g.index[e.hash] = e, int32(kept)
		kept, end = kept+1, end+e.size
	}
	clear(g.members[end:])
	g.entries, g.members = g.entries[:kept], g.members[:end]
}

// draw returns the next of a fixed sequence of numbers spread evenly over [0, 1).
func (g *Graph[M]) draw() float64 {
	g.draws++
	return float64(mix(g.draws)>>11) / (1 << 53)
}
