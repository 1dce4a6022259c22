package embedded

import (
	"bytes"
	"encoding/json"
	"net/http"
	"strings"

	"github.com/claimgate/claimgate/internal/door/registry/embedded/volume"
)

var errDescriptorDigest = refuse(http.StatusBadRequest, "DIGEST_INVALID", "a descriptor in the manifest has no valid digest")

// checkFields refuses a manifest in which clients could find other content than
// the registry does: Go takes "Layers" for "layers", and other parsers do not.
// It stops at the first descriptor without a digest, which bounds what parsing costs.
func checkFields(body []byte) error {
	fields, err := fieldsOf(body)
	if err != nil {
		return err
	}
	for _, name := range []string{"config", "subject"} {
		if _, err := fieldsOf(fields[name]); err != nil {
			return err
		}
	}
	for _, name := range []string{"layers", "manifests"} {
		if err := checkDescriptors(fields[name]); err != nil {
			return err
		}
	}
	return nil
}

func checkDescriptors(list []byte) error {
	decoder, ok := enter(list, '[')
	for ok && decoder.More() {
		var descriptor json.RawMessage
		if err := decoder.Decode(&descriptor); err != nil {
			return invalidManifest("%.200v", err)
		}
		fields, err := fieldsOf(descriptor)
		if err != nil {
			return err
		}
		var text string
		_ = json.Unmarshal(fields["digest"], &text) // what is not a string is not a digest
		if _, ok := volume.ParseDigest(text); !ok {
			return errDescriptorDigest
		}
	}
	return nil
}

// fieldsOf returns the values of an object by their names in lower case, and none for anything else.
func fieldsOf(object []byte) (map[string]json.RawMessage, error) {
	fields := map[string]json.RawMessage{}
	decoder, ok := enter(object, '{')
	for ok && decoder.More() {
		var value json.RawMessage
		key, err := decoder.Token()
		if err == nil {
			err = decoder.Decode(&value)
		}
		if err != nil {
			return nil, invalidManifest("%.200v", err)
		}
		name, _ := key.(string)
		name = strings.ToLower(strings.ToUpper(name)) // both ways, for the long s and the kelvin sign
		if fields[name] != nil {
			return nil, invalidManifest("the field %.40q appears twice, in one spelling or another", name)
		}
		fields[name] = value
	}
	return fields, nil
}

// enter returns a decoder that is past the opening bracket, if value begins with that one.
func enter(value []byte, bracket json.Delim) (*json.Decoder, bool) {
	decoder := json.NewDecoder(bytes.NewReader(value))
	first, err := decoder.Token()
	return decoder, err == nil && first == bracket
}
