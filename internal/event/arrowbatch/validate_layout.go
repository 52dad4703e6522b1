package arrowbatch

// A bufferLayout is how many buffers and view counts Arrow's reader will take from a batch's lists. The reader
// does not check where those lists end, and would read the bytes after a short one as lengths.
type bufferLayout struct{ buffers, views int }

func (l bufferLayout) plus(other bufferLayout) bufferLayout {
	return bufferLayout{l.buffers + other.buffers, l.views + other.views}
}

// schemaLayouts has the layout of a schema's record batches, and those of its dictionaries by id.
type schemaLayouts struct {
	batch        bufferLayout
	dictionaries map[int64]bufferLayout
}

// layoutOf is for a column without its children, as Arrow's columnar format lays it out.
func layoutOf(kind byte) bufferLayout {
	switch kind {
	case typeNull, typeRunEndEncoded:
		return bufferLayout{}
	case typeStruct, typeFixedSizeList:
		return bufferLayout{buffers: 1}
	case typeBinary, typeUtf8, typeLargeBinary, typeLargeUtf8, typeListView, typeLargeListView:
		return bufferLayout{buffers: 3}
	case typeBinaryView, typeUtf8View:
		return bufferLayout{buffers: 2, views: 1}
	}
	return bufferLayout{buffers: 2}
}

// fits says whether a batch lists all that the layout needs.
func (l bufferLayout) fits(batch flatTable) bool {
	if batch.length(batchViewCounts) < l.views {
		return false
	}
	spare := int64(batch.length(batchBuffers) - l.buffers)
	for i := range l.views {
		count := batch.GetInt64(batch.vectorPosition(batchViewCounts, 8*i))
		if count < 0 || count > spare {
			return false
		}
		spare -= count
	}
	return spare >= 0
}
