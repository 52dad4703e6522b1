package arrowbatch

import "fmt"

// The numbers of fields and types, from Arrow's Schema.fbs.
const (
	schemaFields, schemaMetadata                                      = 1, 2
	fieldName, fieldKind, fieldType, fieldDictionary                  = 0, 2, 3, 4
	fieldChildren, fieldMetadata, entryKey, entryValue, timestampZone = 5, 6, 0, 1, 1
	encodingID                                                        = 0

	typeNull, typeInt, typeFloat, typeBinary, typeUtf8, typeBool, typeTimestamp      = 1, 2, 3, 4, 5, 6, 10
	typeStruct, typeUnion, typeFixedSizeList, typeLargeBinary, typeLargeUtf8         = 13, 14, 16, 19, 20
	typeRunEndEncoded, typeBinaryView, typeUtf8View, typeListView, typeLargeListView = 22, 23, 24, 25, 26
)

// schemaCheck adds up a schema's decoded size. A small schema can refer to one field or string many times.
type schemaCheck struct {
	Limits
	schemaLayouts
	columns, bytes int
}

func (l Limits) checkSchema(schema flatTable) (_ schemaLayouts, err error) {
	c := schemaCheck{Limits: l}
	c.addMetadata(schema, schemaMetadata)
	c.batch, err = c.addFields(schema, schemaFields)
	return c.schemaLayouts, err
}

func (c *schemaCheck) addFields(parent flatTable, vector int) (all bufferLayout, _ error) {
	for i := range parent.length(vector) {
		c.columns++
		if c.columns > c.Columns {
			return all, fmt.Errorf("the schema has more than %d columns", c.Columns)
		}
		field := parent.item(vector, i)
		c.add(field.length(fieldName))
		c.addMetadata(field, fieldMetadata)
		plain := !field.has(fieldDictionary) && field.length(fieldChildren) == 0
		kind := field.GetByteSlot(vtableOffset(fieldKind), 0)
		switch kind {
		case typeInt, typeFloat, typeBinary, typeUtf8, typeBool, typeLargeBinary, typeLargeUtf8:
		case typeTimestamp:
			c.add(field.child(fieldType).length(timestampZone))
		case typeUnion:
			return all, fmt.Errorf("column %d is a union, which cannot be read", c.columns)
		default:
			plain = false
		}
		if c.Plain && !plain {
			return all, fmt.Errorf("column %d is not of plain numbers, times, bytes or text: cast dictionaries and views to string", i+1)
		}
		children, err := c.addFields(field, fieldChildren)
		if err != nil {
			return all, err
		}
		values := layoutOf(kind).plus(children)
		if field.has(fieldDictionary) {
			encoding := field.child(fieldDictionary)
			c.addDictionary(encoding.GetInt64Slot(vtableOffset(encodingID), 0), values)
			values = layoutOf(typeInt)
		}
		all = all.plus(values)
	}
	return all, nil
}

func (c *schemaCheck) addDictionary(id int64, values bufferLayout) {
	if known, shared := c.dictionaries[id]; shared && known != values {
		panic(ErrDamaged)
	}
	if c.dictionaries == nil {
		c.dictionaries = map[int64]bufferLayout{}
	}
	c.dictionaries[id] = values
}

func (c *schemaCheck) addMetadata(owner flatTable, vector int) {
	for i := range owner.length(vector) {
		const entryBytes = 32
		entry := owner.item(vector, i)
		c.add(entryBytes + entry.length(entryKey) + entry.length(entryValue))
	}
}

func (c *schemaCheck) add(bytes int) {
	c.bytes += bytes
	if c.bytes > 4*c.HeaderBytes {
		panic(ErrDamaged)
	}
}
