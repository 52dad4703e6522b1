package arrowguard

import flatbuffers "github.com/google/flatbuffers/go"

// table reads a FlatBuffers table by field number. It panics on an offset that points outside the data.
type table struct{ flatbuffers.Table }

func root(data []byte) table {
	return table{flatbuffers.Table{Bytes: data[:len(data):len(data)], Pos: flatbuffers.GetUOffsetT(data)}}
}

func slot(field int) flatbuffers.VOffsetT { return flatbuffers.VOffsetT(4 + 2*field) }

func (t table) offset(field int) flatbuffers.UOffsetT {
	return flatbuffers.UOffsetT(t.Offset(slot(field)))
}

func (t table) has(field int) bool { return t.offset(field) != 0 }

func (t table) at(pointer flatbuffers.UOffsetT) table {
	return table{flatbuffers.Table{Bytes: t.Bytes, Pos: t.Indirect(pointer)}}
}

func (t table) child(field int) table { return t.at(t.Pos + t.offset(field)) }

// inside returns the place that lies so many bytes into a vector.
func (t table) inside(vector, bytes int) flatbuffers.UOffsetT {
	return t.Vector(t.offset(vector)) + flatbuffers.UOffsetT(bytes)
}

func (t table) item(vector, i int) table { return t.at(t.inside(vector, 4*i)) }

// length is that of a vector or a string.
func (t table) length(field int) int {
	if !t.has(field) {
		return 0
	}
	length := uint32(t.VectorLen(t.offset(field)))
	if int64(length) > int64(len(t.Bytes)) {
		panic(ErrDamaged)
	}
	return int(length)
}
