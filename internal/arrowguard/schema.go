package arrowguard

import "fmt"

// The numbers of fields and types, from Arrow's Schema.fbs.
const (
	schemaFields, schemaMetadata                                      = 1, 2
	fieldName, fieldKind, fieldType, fieldDictionary                  = 0, 2, 3, 4
	fieldChildren, fieldMetadata, entryKey, entryValue, timestampZone = 5, 6, 0, 1, 1

	typeInt, typeFloat, typeBinary, typeUtf8, typeBool, typeTimestamp, typeUnion, typeLargeBinary, typeLargeUtf8 = 2, 3, 4, 5, 6, 10, 14, 19, 20
)

// schemaCheck adds up what a schema unfolds to. One can point at the same field or string many times over.
type schemaCheck struct {
	Limits
	columns, bytes int
}

func (l Limits) checkSchema(schema table) error {
	c := schemaCheck{Limits: l}
	c.addMetadata(schema, schemaMetadata)
	return c.addFields(schema, schemaFields)
}

func (c *schemaCheck) addFields(parent table, vector int) error {
	for i := range parent.length(vector) {
		if c.columns++; c.columns > c.Columns {
			return fmt.Errorf("the schema has more than %d columns", c.Columns)
		}
		field := parent.item(vector, i)
		c.add(field.length(fieldName))
		c.addMetadata(field, fieldMetadata)
		plain := !field.has(fieldDictionary) && field.length(fieldChildren) == 0
		switch field.GetByteSlot(slot(fieldKind), 0) {
		case typeInt, typeFloat, typeBinary, typeUtf8, typeBool, typeLargeBinary, typeLargeUtf8:
		case typeTimestamp:
			c.add(field.child(fieldType).length(timestampZone))
		case typeUnion:
			return fmt.Errorf("column %d is a union, which cannot be read", c.columns)
		default:
			plain = false
		}
		if c.Plain && !plain {
			return fmt.Errorf("column %d is not of plain numbers, times, bytes or text: cast dictionaries and views to string", i+1)
		}
		if err := c.addFields(field, fieldChildren); err != nil {
			return err
		}
	}
	return nil
}

func (c *schemaCheck) addMetadata(owner table, vector int) {
	for i := range owner.length(vector) {
		const entryBytes = 32
		entry := owner.item(vector, i)
		c.add(entryBytes + entry.length(entryKey) + entry.length(entryValue))
	}
}

func (c *schemaCheck) add(bytes int) {
	if c.bytes += bytes; c.bytes > 4*c.HeaderBytes {
		panic(ErrDamaged)
	}
}
