package arrowbatch

import flatbuffers "github.com/google/flatbuffers/go"

// flatTable reads a FlatBuffers table by field number. It panics on an offset that points outside the data.
type flatTable struct{ flatbuffers.Table }

func flatRoot(data []byte) flatTable {
	return flatTable{flatbuffers.Table{Bytes: data[:len(data):len(data)], Pos: flatbuffers.GetUOffsetT(data)}}
}

func vtableOffset(field int) flatbuffers.VOffsetT { return flatbuffers.VOffsetT(4 + 2*field) }

func (t flatTable) offset(field int) flatbuffers.UOffsetT {
	return flatbuffers.UOffsetT(t.Offset(vtableOffset(field)))
}

func (t flatTable) has(field int) bool { return t.offset(field) != 0 }

func (t flatTable) at(pointer flatbuffers.UOffsetT) flatTable {
	return flatTable{flatbuffers.Table{Bytes: t.Bytes, Pos: t.Indirect(pointer)}}
}

func (t flatTable) child(field int) flatTable { return t.at(t.Pos + t.offset(field)) }

// vectorPosition returns the position that lies so many bytes into a vector.
func (t flatTable) vectorPosition(vector, bytes int) flatbuffers.UOffsetT {
	return t.Vector(t.offset(vector)) + flatbuffers.UOffsetT(bytes)
}

func (t flatTable) item(vector, i int) flatTable { return t.at(t.vectorPosition(vector, 4*i)) }

// length is that of a vector or a string.
func (t flatTable) length(field int) int {
	if !t.has(field) {
		return 0
	}
	length := uint32(t.VectorLen(t.offset(field)))
	if int64(length) > int64(len(t.Bytes)) {
		panic(ErrDamaged)
	}
	return int(length)
}
