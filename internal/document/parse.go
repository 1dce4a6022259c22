// Package document reads JSON, YAML and TOML into one kind of tree, and decodes
// that tree strictly into structs. Unlike general configuration libraries it
// keeps the case and the dots of map keys, empty entries, and the digits of numbers.
package document

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"go.yaml.in/yaml/v3"
)

const (
	maxDepth = 64
	// maxAliased bounds the values that YAML aliases may add to a document.
	maxAliased = 1_000_000
)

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
		root, err = parseJSON(data)
	default:
		if root, err = parseTOML(data); err != nil {
			root, err = parseYAML(data)
		}
	}
	if err == nil && (root.Kind != Object) {
		err = errors.New("the top level must be an object of keys and values")
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return root, nil
}

type jsonParser struct {
	*json.Decoder
	data          []byte
	line, counted int
}

func parseJSON(data []byte) (*Node, error) {
	// The token stream reports no positions for syntax errors, so they are found first.
	var raw json.RawMessage
	if err := json.Unmarshal(data, &raw); err != nil {
		if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
			return nil, fmt.Errorf("line %d: not valid JSON: %w", 1+bytes.Count(data[:syntax.Offset], []byte("\n")), err)
		}
		return nil, err
	}
	p := &jsonParser{Decoder: json.NewDecoder(bytes.NewReader(data)), data: data, line: 1}
	p.UseNumber()
	return p.value(0)
}

func (p *jsonParser) value(depth int) (*Node, error) {
	if depth > maxDepth {
		return nil, errTooDeep
	}
	token, err := p.Token()
	if err != nil {
		return nil, err
	}
	p.line += bytes.Count(p.data[p.counted:p.InputOffset()], []byte("\n"))
	p.counted = int(p.InputOffset())
	n := &Node{Line: p.line}
	switch token {
	case nil:
		return n, nil
	case json.Delim('['):
		n.Kind = List
	case json.Delim('{'):
		n.Kind = Object
	default:
		_, quoted := token.(string)
		n.Kind, n.Text, n.Bare = Scalar, fmt.Sprint(token), !quoted
		return n, nil
	}
	for p.More() {
		var key json.Token
		if n.Kind == Object {
			if key, err = p.Token(); err != nil {
				return nil, err
			}
		}
		child, err := p.value(depth + 1)
		if err != nil {
			return nil, err
		}
		child.Key, _ = key.(string)
		n.Children = append(n.Children, child)
	}
	_, err = p.Token()
	return n, err
}

func parseYAML(data []byte) (*Node, error) {
	var root *yaml.Node
	for decoder := yaml.NewDecoder(bytes.NewReader(data)); ; {
		var doc yaml.Node
		switch err := decoder.Decode(&doc); {
		case errors.Is(err, io.EOF) && root == nil:
			return nil, errors.New("the file has no settings")
		case errors.Is(err, io.EOF):
			return newYAMLConverter(data).convert(root, 0, false)
		case err != nil:
			return nil, fmt.Errorf("%w (an expression or pattern that starts with !, *, [ or {, or holds \": \", must be in quotes)", err)
		case len(doc.Content) == 0 || doc.Content[0].ShortTag() == "!!null":
		case root != nil:
			return nil, fmt.Errorf("line %d: a second YAML document; put it in a file of its own", doc.Line)
		default:
			root = doc.Content[0]
		}
	}
}

type yamlConverter struct {
	aliased int
	// bangs holds the line and column of each "!", since the parser keeps no trace of a lone one.
	bangs map[[2]int]bool
}

func newYAMLConverter(data []byte) *yamlConverter {
	c, at := &yamlConverter{bangs: map[[2]int]bool{}}, [2]int{1, 1}
	for _, r := range string(data) {
		if r == '!' {
			c.bangs[at] = true
		}
		if at[1]++; r == '\n' || r == '\u0085' || r == '\u2028' || r == '\u2029' {
			at = [2]int{at[0] + 1, 1}
		}
	}
	return c
}

func (c *yamlConverter) convert(y *yaml.Node, depth int, inAlias bool) (*Node, error) {
	if depth > maxDepth {
		return nil, errTooDeep
	}
	if inAlias {
		if c.aliased++; c.aliased > maxAliased {
			return nil, fmt.Errorf("aliases expand to more than the limit of %d values", maxAliased)
		}
	}
	n := &Node{Line: y.Line}
	// An unquoted "!has(x)" or "! x" would silently lose its negation to YAML's tags.
	if c.bangs[[2]int{y.Line, y.Column}] || y.Style&yaml.TaggedStyle != 0 {
		return nil, fmt.Errorf("line %d: a value that starts with ! must be in quotes", y.Line)
	}
	switch y.Kind {
	case yaml.AliasNode:
		return c.convert(y.Alias, depth+1, true)
	case yaml.SequenceNode:
		n.Kind = List
		for _, item := range y.Content {
			child, err := c.convert(item, depth+1, inAlias)
			if err != nil {
				return nil, err
			}
			n.Children = append(n.Children, child)
		}
	case yaml.MappingNode:
		n.Kind = Object
		return n, c.convertPairs(n, y, depth, inAlias)
	default:
		if tag := y.ShortTag(); tag != "!!null" {
			n.Kind, n.Text, n.Bare = Scalar, y.Value, tag == "!!int" || tag == "!!float" || tag == "!!bool"
		}
	}
	return n, nil
}

func (c *yamlConverter) convertPairs(n *Node, y *yaml.Node, depth int, inAlias bool) error {
	var merged []*Node
	present := map[string]bool{}
	for pair := range slices.Chunk(y.Content, 2) {
		key := pair[0]
		child, err := c.convert(pair[1], depth+1, inAlias)
		switch {
		case err != nil:
			return err
		case key.Kind != yaml.ScalarNode:
			return fmt.Errorf("line %d: a key must be text; put a pattern that starts with {, [ or * in quotes", key.Line)
		case key.ShortTag() != "!!merge":
			child.Key, child.Line, present[key.Value] = key.Value, key.Line, true
			n.Children = append(n.Children, child)
		case child.Kind == List:
			merged = append(merged, child.Children...)
		default:
			merged = append(merged, child)
		}
	}
	for _, source := range merged {
		if source.Kind != Object {
			return fmt.Errorf("line %d: only objects can be merged with <<", source.Line)
		}
		for _, child := range source.Children {
			if !present[child.Key] {
				present[child.Key] = true
				n.Children = append(n.Children, child)
			}
		}
	}
	return nil
}

func parseTOML(data []byte) (*Node, error) {
	var table map[string]any
	if err := toml.Unmarshal(data, &table); err != nil {
		if positioned, ok := errors.AsType[*toml.DecodeError](err); ok {
			line, _ := positioned.Position()
			return nil, fmt.Errorf("line %d: %w", line, err)
		}
		return nil, err
	}
	if len(table) == 0 {
		return nil, errors.New("the file has no settings")
	}
	return fromTOML(table, 0)
}

func fromTOML(value any, depth int) (*Node, error) {
	if depth > maxDepth {
		return nil, errTooDeep
	}
	var n Node
	var err error
	add := func(key string, item any) {
		child, childErr := fromTOML(item, depth+1)
		if childErr != nil {
			err = childErr
			return
		}
		child.Key = key
		n.Children = append(n.Children, child)
	}
	switch v := value.(type) {
	case map[string]any:
		n.Kind = Object
		for _, key := range slices.Sorted(maps.Keys(v)) {
			add(key, v[key])
		}
	case []any:
		n.Kind = List
		for _, item := range v {
			add("", item)
		}
	case int64, float64, bool:
		n = Node{Kind: Scalar, Text: fmt.Sprint(v), Bare: true}
	default:
		n = Node{Kind: Scalar, Text: fmt.Sprint(v)}
	}
	return &n, err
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
