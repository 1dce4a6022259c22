package celmap

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/valyala/fastjson"
)

const maxClaimDepth = 32

var (
	parsers      fastjson.ParserPool
	errTooDeep   = fmt.Errorf("claims are nested deeper than the limit of %d levels", maxClaimDepth)
	errNotObject = errors.New("claims are not a JSON object")
)

// ParseClaims decodes a JSON object for use in expressions. Whole numbers keep
// their digits: they become int64, else uint64, else a string. A repeated key
// and nesting deeper than 32 levels are errors. No error quotes the input's values.
func ParseClaims(data []byte) (map[string]any, error) {
	parser := parsers.Get()
	defer parsers.Put(parser)
	root, err := parser.ParseBytes(data)
	if err != nil && strings.Contains(err.Error(), "too big depth") {
		return nil, errTooDeep
	}
	if err != nil || root.Type() != fastjson.TypeObject || !wellFormed(data) {
		return nil, errNotObject
	}
	if hasLoneSurrogate(data) {
		return nil, errors.New("the claims hold half of a surrogate pair")
	}
	var d claimDecoder
	d.texts.Grow(len(data))
	return d.object(root.GetObject(), 1)
}

// wellFormed finds the bad escapes, numbers and characters that the parser lets through.
func wellFormed(data []byte) bool {
	// The fast validator misses a raw control character before an escape. Tokens are compact and have none.
	if slices.ContainsFunc(data, func(c byte) bool { return c < ' ' }) {
		return utf8.Valid(data) && json.Valid(data)
	}
	return utf8.Valid(data) && fastjson.ValidateBytes(data) == nil
}

// escape matches one JSON escape or a surrogate pair. Its group is a surrogate without its partner.
var escape = regexp.MustCompile(`(?i)\\(?:ud[89ab]..\\ud[c-f]..|(ud[89a-f])|.)`)

// hasLoneSurrogate finds text that JSON readers decode differently, and that would give two names one spelling.
func hasLoneSurrogate(data []byte) bool {
	return (bytes.Contains(data, []byte(`\ud`)) || bytes.Contains(data, []byte(`\uD`))) &&
		slices.ContainsFunc(escape.FindAllSubmatch(data, -1), func(match [][]byte) bool { return match[1] != nil })
}

// claimDecoder cuts all keys and strings from one allocation.
type claimDecoder struct{ texts strings.Builder }

func (d *claimDecoder) text(data []byte) string {
	start := d.texts.Len()
	d.texts.Write(data)
	return d.texts.String()[start:]
}

func (d *claimDecoder) object(object *fastjson.Object, depth int) (map[string]any, error) {
	out := make(map[string]any, object.Len())
	var err error
	object.Visit(func(key []byte, value *fastjson.Value) {
		if err != nil {
			return
		}
		before := len(out)
		out[d.text(key)], err = d.value(value, depth)
		if err == nil && len(out) == before {
			err = fmt.Errorf("the claim %.64q appears twice", key)
		}
	})
	if err != nil {
		return nil, err
	}
	return out, nil
}

func (d *claimDecoder) value(value *fastjson.Value, depth int) (any, error) {
	kind := value.Type()
	if (kind == fastjson.TypeObject || kind == fastjson.TypeArray) && depth == maxClaimDepth {
		return nil, errTooDeep
	}
	switch kind {
	case fastjson.TypeString:
		return d.text(value.GetStringBytes()), nil
	case fastjson.TypeNumber:
		var buf [32]byte
		return decodeNumber(d.text(value.MarshalTo(buf[:0])))
	case fastjson.TypeTrue, fastjson.TypeFalse:
		return kind == fastjson.TypeTrue, nil
	case fastjson.TypeObject:
		return d.object(value.GetObject(), depth+1)
	case fastjson.TypeArray:
		list := make([]any, len(value.GetArray()))
		for i, item := range value.GetArray() {
			var err error
			if list[i], err = d.value(item, depth+1); err != nil {
				return nil, err
			}
		}
		return list, nil
	default:
		return nil, nil
	}
}

func decodeNumber(text string) (any, error) {
	if !strings.ContainsAny(text, ".eE") {
		if n, err := strconv.ParseInt(text, 10, 64); err == nil {
			return n, nil
		}
		if n, err := strconv.ParseUint(text, 10, 64); err == nil {
			return n, nil
		}
		return text, nil
	}
	f, err := strconv.ParseFloat(text, 64)
	if err != nil {
		return nil, errors.New("a number in the claims is out of range")
	}
	if f == math.Trunc(f) && math.Abs(f) <= 1<<53 {
		return int64(f), nil
	}
	return f, nil
}
