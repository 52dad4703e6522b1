package arrowbatch

// A layout is what the reader will take from a batch's lists of buffers and of view counts. It does not
// look where those lists end, and would take whatever follows a short one for lengths.
type layout struct{ buffers, views int }

func (l layout) plus(other layout) layout {
	return layout{l.buffers + other.buffers, l.views + other.views}
}

// layouts has that of a schema's record batches, and those of its dictionaries by their ids.
type layouts struct {
	batch        layout
	dictionaries map[int64]layout
}

// layoutOf is for a column without its children, as Arrow's columnar format lays it out.
func layoutOf(kind byte) layout {
	switch kind {
	case typeNull, typeRunEndEncoded:
		return layout{}
	case typeStruct, typeFixedSizeList:
		return layout{buffers: 1}
	case typeBinary, typeUtf8, typeLargeBinary, typeLargeUtf8, typeListView, typeLargeListView:
		return layout{buffers: 3}
	case typeBinaryView, typeUtf8View:
		return layout{buffers: 2, views: 1}
	}
	return layout{buffers: 2}
}

// fits says whether a batch lists all that the layout needs.
func (l layout) fits(batch flatTable) bool {
	if batch.length(batchViewCounts) < l.views {
		return false
	}
	spare := int64(batch.length(batchBuffers) - l.buffers)
	for i := range l.views {
		count := batch.GetInt64(batch.inside(batchViewCounts, 8*i))
		if count < 0 || count > spare {
			return false
		}
		spare -= count
	}
	return spare >= 0
}
