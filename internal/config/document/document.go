// Package document reads JSON, YAML and TOML into one kind of tree, and decodes
// that tree strictly into structs. Unlike general configuration libraries it
// keeps the case and the dots of map keys, empty entries, and the digits of numbers.
package document

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
)

const maxDepth = 64

var errTooDeep = fmt.Errorf("nested deeper than the limit of %d levels", maxDepth)

// Kind is the type of a [Node].
type Kind int

// The kinds of node.
const (
	Null Kind = iota
	Scalar
	List
	Object
)

// Node is a value in a document.
type Node struct {
	Kind Kind
	// Key is the node's key in its parent, if that is an Object. Keys may repeat.
	Key string
	// Text is a Scalar as it was written, and Bare says that it is a number or boolean.
	Text string
	Bare bool
	// Line is 0 where the format's parser does not tell.
	Line     int
	Children []*Node
}

// Child returns the first child with the key, in any letter case, or nil.
func (n *Node) Child(key string) *Node {
	if n != nil && n.Kind == Object {
		for _, child := range n.Children {
			if strings.EqualFold(child.Key, key) {
				return child
			}
		}
	}
	return nil
}

// Parse reads data, whose top level must be an object. The format follows from
// the extension of name, or else from the content.
func Parse(name string, data []byte) (*Node, error) {
	var root *Node
	var err error
	switch ext := strings.ToLower(filepath.Ext(name)); {
	case len(bytes.TrimSpace(data)) == 0:
		err = errors.New("the file is empty")
	case ext == ".yaml" || ext == ".yml":
		root, err = parseYAML(data)
	case ext == ".toml":
		root, err = parseTOML(data)
	case ext == ".json" || bytes.TrimSpace(data)[0] == '{':
		root, err = ParseJSON(data)
	default:
		if root, err = parseTOML(data); err != nil {
			root, err = parseYAML(data)
		}
	}
	if err == nil && root.Kind != Object {
		err = errors.New("the top level must be an object of keys and values")
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return root, nil
}

// Value returns n as plain JSON data. Of repeated keys the last one counts.
func (n *Node) Value() any {
	switch n.Kind {
	case Object:
		object := make(map[string]any, len(n.Children))
		for _, child := range n.Children {
			object[child.Key] = child.Value()
		}
		return object
	case List:
		list := make([]any, len(n.Children))
		for i, child := range n.Children {
			list[i] = child.Value()
		}
		return list
	case Scalar:
		if text := strings.ToLower(n.Text); n.Bare && json.Valid([]byte(text)) {
			return json.RawMessage(text)
		}
		return n.Text
	default:
		return nil
	}
}
