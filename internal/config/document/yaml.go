package document

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

// maxAliased bounds the values that aliases may add to a document.
const maxAliased = 1_000_000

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
			return nil, cmp.Or(blameSpace(data, err, true),
				fmt.Errorf("%w (an expression or pattern that starts with !, *, [ or {, or holds \": \", must be in quotes)", err))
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
		if err := checkPlain(y); err != nil {
			return nil, err
		}
		if tag := y.ShortTag(); tag != "!!null" {
			n.Kind, n.Text, n.Bare = Scalar, y.Value, tag == "!!int" || tag == "!!float" || tag == "!!bool"
		}
	}
	return n, nil
}

func checkPlain(y *yaml.Node) error {
	if y.Style != 0 || !strings.ContainsFunc(y.Value, odd) {
		return nil
	}
	if r, misplaced := oddInPlain(y.Value); misplaced {
		return errOdd(y.Line, r)
	}
	return nil
}

func (c *yamlConverter) convertPairs(n *Node, y *yaml.Node, depth int, inAlias bool) error {
	var merged []*Node
	present := map[string]bool{}
	for pair := range slices.Chunk(y.Content, 2) {
		key := pair[0]
		child, err := c.convert(pair[1], depth+1, inAlias)
		switch err = cmp.Or(checkPlain(key), err); {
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
