package config

import (
	"encoding/json"
	"fmt"
	"reflect"

	"github.com/claimgate/claimgate/internal/config/document"
)

// whole is the type of a configuration file: one struct with the top-level keys of several.
type whole struct {
	reflect.Type
	// fields holds, for each field of Type, the one that it stands for.
	fields []reflect.Value
}

// join takes pointers to structs.
func join(parts []any) whole {
	var w whole
	var fields []reflect.StructField
	for _, part := range parts {
		value := reflect.ValueOf(part).Elem()
		for _, f := range document.Fields(value.Type()) {
			fields = append(fields, reflect.StructField{Name: fmt.Sprint("F", len(fields)), Type: f.Type, Tag: f.Tag})
			w.fields = append(w.fields, value.FieldByIndex(f.Index))
		}
	}
	w.Type = reflect.StructOf(fields)
	return w
}

// gather returns a pointer to a copy of the parts.
func (w whole) gather() reflect.Value {
	value := reflect.New(w.Type)
	for i, field := range w.fields {
		value.Elem().Field(i).Set(field)
	}
	return value
}

// scatter is the reverse of gather.
func (w whole) scatter(value reflect.Value) {
	for i, field := range w.fields {
		field.Set(value.Elem().Field(i))
	}
}

// Marshal returns c and the sections as one file, in JSON. It holds any secret that stands inline.
func (c *Config) Marshal(sections ...any) ([]byte, error) {
	return json.Marshal(join(append([]any{c}, sections...)).gather().Interface())
}
