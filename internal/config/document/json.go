package document

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
)

type jsonParser struct {
	*json.Decoder
	data          []byte
	line, counted int
}

// ParseJSON reads any JSON value.
func ParseJSON(data []byte) (*Node, error) {
	// The token stream reports no positions for syntax errors, so they are found first.
	var raw json.RawMessage
	if err := json.Unmarshal(data, &raw); err != nil {
		if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
			err = fmt.Errorf("line %d: not valid JSON: %w", 1+bytes.Count(data[:syntax.Offset], []byte("\n")), err)
			return nil, cmp.Or(blameSpace(data, err, false), err)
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
