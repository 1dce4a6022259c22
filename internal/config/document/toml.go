package document

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"
)

// tomlBuilder makes the tree from go-toml's parser. Its Unmarshal would search
// all earlier keys for each new one, which takes quadratic time.
type tomlBuilder struct {
	parser        unstable.Parser
	line, counted int
}

// tomlPlace is a node, and how it came to be, which decides what may add to it.
type tomlPlace struct {
	Node
	origin tomlOrigin
	depth  int
	// last is its newest child, and previous the sibling before it.
	last, previous *tomlPlace
	// byName holds the children of a table that has more than fewKeys.
	byName map[string]*tomlPlace
}

// fewKeys can be searched one by one for less than a map costs.
const fewKeys = 8

func (p *tomlPlace) find(name string) *tomlPlace {
	if p.byName != nil {
		return p.byName[name]
	}
	child := p.last
	for child != nil && child.Key != name {
		child = child.previous
	}
	return child
}

type tomlOrigin int

const (
	byValue        tomlOrigin = iota // closed to all additions
	byHeader                         // [a]
	byListHeader                     // [[a]]
	underHeader                      // the a of [a.b], which may get a header of its own later
	underDottedKey                   // the a of a.b = 1
)

func parseTOML(data []byte) (*Node, error) {
	b := &tomlBuilder{line: 1}
	b.parser.Reset(data)
	root := &tomlPlace{Node: Node{Kind: Object}}
	for table := root; b.parser.NextExpression(); {
		var err error
		if e := b.parser.Expression(); e.Kind == unstable.KeyValue {
			err = b.assign(table, e)
		} else {
			table, err = b.header(root, e)
		}
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", b.line, err)
		}
	}
	if err := b.parser.Error(); err != nil {
		if syntax, ok := errors.AsType[*unstable.ParserError](err); ok {
			// The highlight is a part of data, so the two end together.
			b.advance(min(len(data), max(0, cap(data)-cap(syntax.Highlight))))
		}
		err = fmt.Errorf("line %d: not valid TOML: %w", b.line, err)
		return nil, cmp.Or(blameSpace(data, err, false), err)
	}
	if len(root.Children) == 0 {
		return nil, errors.New("the file has no settings")
	}
	return &root.Node, nil
}

func (b *tomlBuilder) advance(offset int) {
	if offset > b.counted {
		b.line += bytes.Count(b.parser.Data()[b.counted:offset], []byte("\n"))
		b.counted = offset
	}
}

// descend follows all but the last part of the dotted key of e from table, making what is missing as origin.
func (b *tomlBuilder) descend(table *tomlPlace, e *unstable.Node, origin tomlOrigin) (parent *tomlPlace, name string, err error) {
	for key := e.Key(); key.Next(); {
		b.advance(int(key.Node().Raw.Offset))
		if name = string(key.Node().Data); table.depth >= maxDepth {
			return nil, "", errTooDeep
		}
		if key.IsLast() {
			break
		}
		switch next := table.find(name); {
		case next == nil:
			table = b.add(table, name, Object, origin)
		case next.origin == byValue, origin == underDottedKey && (next.origin == byHeader || next.origin == byListHeader):
			return nil, "", errRedefined(name)
		case next.origin == byListHeader:
			table = next.last
		default:
			table = next
		}
	}
	return table, name, nil
}

func errRedefined(name string) error { return fmt.Errorf("the key %.80q is already defined", name) }

func (b *tomlBuilder) add(parent *tomlPlace, name string, kind Kind, origin tomlOrigin) *tomlPlace {
	place := &tomlPlace{Node: Node{Kind: kind, Key: name, Line: b.line}, origin: origin, depth: parent.depth + 1, previous: parent.last}
	parent.Children, parent.last = append(parent.Children, &place.Node), place
	switch {
	case parent.byName != nil:
		parent.byName[name] = place
	case parent.Kind == Object && len(parent.Children) > fewKeys:
		parent.byName = map[string]*tomlPlace{}
		for child := place; child != nil; child = child.previous {
			parent.byName[child.Key] = child
		}
	}
	return place
}

// header returns the table that the keys after e belong to.
func (b *tomlBuilder) header(root *tomlPlace, e *unstable.Node) (*tomlPlace, error) {
	parent, name, err := b.descend(root, e, underHeader)
	if err != nil {
		return nil, err
	}
	place := parent.find(name)
	switch {
	case e.Kind == unstable.Table && place == nil:
		return b.add(parent, name, Object, byHeader), nil
	case e.Kind == unstable.Table && place.origin == underHeader:
		place.origin = byHeader
		return place, nil
	case place == nil:
		place = b.add(parent, name, List, byListHeader)
	case e.Kind == unstable.Table || place.origin != byListHeader:
		return nil, errRedefined(name)
	}
	return b.add(place, "", Object, byHeader), nil
}

func (b *tomlBuilder) assign(table *tomlPlace, e *unstable.Node) error {
	parent, name, err := b.descend(table, e, underDottedKey)
	if err != nil {
		return err
	}
	if parent.find(name) != nil {
		return errRedefined(name)
	}
	return b.fill(b.add(parent, name, Scalar, byValue), e.Value())
}

func (b *tomlBuilder) fill(place *tomlPlace, value *unstable.Node) (err error) {
	if place.depth > maxDepth {
		return errTooDeep
	}
	switch value.Kind {
	case unstable.InlineTable:
		place.Kind = Object
		for pair := value.Children(); err == nil && pair.Next(); {
			err = b.assign(place, pair.Node())
		}
	case unstable.Array:
		place.Kind = List
		for item := value.Children(); err == nil && item.Next(); {
			err = b.fill(b.add(place, "", Scalar, byValue), item.Node())
		}
	case unstable.String:
		place.Text = string(value.Data)
	default:
		place.Text, place.Bare, err = tomlScalar(value.Data)
	}
	return err
}

// tomlScalar has go-toml check a number, boolean or date. Numbers come back in decimal, dates as they were written.
func tomlScalar(raw []byte) (text string, bare bool, err error) {
	var table struct{ V any }
	if err := toml.Unmarshal(append([]byte("V="), raw...), &table); err != nil {
		return "", false, err
	}
	switch table.V.(type) {
	case int64, float64, bool:
		return fmt.Sprint(table.V), true, nil
	}
	return string(raw), false, nil
}
