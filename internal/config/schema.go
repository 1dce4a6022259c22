package config

import (
	"encoding/json"
	"reflect"

	"github.com/google/jsonschema-go/jsonschema"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/authn"
)

// Schema returns the JSON Schema of a configuration file, made from [Config].
// Since files merge, it requires keys only within lists.
func Schema() ([]byte, error) {
	actions := enum([]accesscontrol.Action{accesscontrol.Read, accesscontrol.Create, accesscontrol.Update, accesscontrol.Delete, "detectManifestCollision"})
	schema, err := jsonschema.For[Config](&jsonschema.ForOptions{TypeSchemas: map[reflect.Type]*jsonschema.Schema{
		reflect.TypeFor[authn.Duration]():       {Type: "string", Pattern: `^(0|([0-9]*\.?[0-9]+(ns|us|ms|s|m|h))+)$`},
		reflect.TypeFor[accesscontrol.Action](): {Type: "string", Enum: actions},
	}})
	if err != nil {
		return nil, err
	}
	schema.Schema, schema.Title = "https://json-schema.org/draft/2020-12/schema", "claimgate configuration"
	top, http := schema.Properties, schema.Properties["http"].Properties
	top["accessControl"] = http["accessControl"].CloneSchemas()
	http["port"] = &jsonschema.Schema{Types: []string{"integer", "string"}, Pattern: "^[0-9]+$"}
	top["log"].Properties["level"].Enum = enum(logLevels)
	top["forwardAuth"].Properties["proxy"].Enum = enum(proxies)
	top["forwardAuth"].Properties["protects"].Enum = enum(protected)
	return json.MarshalIndent(schema, "", "  ")
}

func enum[T ~string](values []T) []any {
	list := make([]any, len(values))
	for i, value := range values {
		list[i] = string(value)
	}
	return list
}
