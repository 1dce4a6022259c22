package document

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/pelletier/go-toml/v2"
)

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
