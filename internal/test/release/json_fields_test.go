package release

import (
	"cmp"
	"fmt"
	"go/types"
	"reflect"
	"slices"
	"strings"
)

func hasMethod(typ types.Type, name string) bool {
	method, _, _ := types.LookupFieldOrMethod(typ, true, nil, name)
	return method != nil
}

// addFields follows the rules of encoding/json. Outer has the enclosing types, at which recursion ends.
func addFields(fields facts, path string, typ types.Type, outer []types.Type) {
	kind := "any"
	switch under := typ.Underlying(); {
	case hasMethod(typ, "MarshalJSON"), slices.Contains(outer, typ):
	case hasMethod(typ, "MarshalText"), types.Identical(under, types.NewSlice(types.Typ[types.Byte])):
		kind = "string"
	default:
		switch under := under.(type) {
		case *types.Pointer:
			addFields(fields, path, under.Elem(), outer)
			return
		case *types.Map:
			addFields(fields, path+".*", under.Elem(), outer)
			return
		case interface{ Elem() types.Type }:
			addFields(fields, path+"[]", under.Elem(), outer)
			return
		case *types.Struct:
			addStructFields(fields, path, under, append(outer, typ))
			return
		case *types.Basic:
			kinds := map[types.BasicInfo]string{types.IsBoolean: "boolean", types.IsInteger: "integer", types.IsFloat: "number", types.IsString: "string"}
			kind = kinds[under.Info()&^types.IsUnsigned]
		}
	}
	fields[fmt.Sprint(path, ": ", kind)] = true
}

func addStructFields(fields facts, path string, typ *types.Struct, outer []types.Type) {
	for i := range typ.NumFields() {
		field := typ.Field(i)
		name, _, _ := strings.Cut(reflect.StructTag(typ.Tag(i)).Get("json"), ",")
		if field.Embedded() && name == "" {
			addFields(fields, path, field.Type(), outer)
		} else if field.Exported() && name != "-" {
			addFields(fields, path+"."+cmp.Or(name, field.Name()), field.Type(), outer)
		}
	}
}
