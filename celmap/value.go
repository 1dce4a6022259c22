package celmap

import (
	"encoding/json"
	"fmt"

	"github.com/google/cel-go/common/types"
	"github.com/google/cel-go/common/types/ref"
	"github.com/google/cel-go/common/types/traits"
)

// toGo converts val to plain Go data. What has no such form (an address, an
// optional) stays an opaque, immutable value that later expressions can use.
func toGo(val ref.Val) any {
	switch v := val.(type) {
	case types.Null:
		return nil
	case types.String, types.Bool, types.Int, types.Uint, types.Double, types.Timestamp, types.Duration:
		return v.Value()
	case traits.Lister:
		list := []any{}
		for it := v.Iterator(); it.HasNext() == types.True; {
			list = append(list, toGo(it.Next()))
		}
		return list
	case traits.Mapper:
		object := map[string]any{}
		for it := v.Iterator(); it.HasNext() == types.True; {
			key, ok := it.Next().(types.String)
			if !ok {
				return val
			}
			object[string(key)] = toGo(v.Get(key))
		}
		return object
	}
	return val
}

func unwrapOptional(val ref.Val) ref.Val {
	optional, ok := val.(*types.Optional)
	switch {
	case !ok:
		return val
	case optional.HasValue():
		return optional.GetValue()
	}
	return types.NullValue
}

// describe renders a value on one line of bounded length.
func describe(value any) string {
	if opaque, ok := value.(ref.Val); ok {
		value = fmt.Sprint(opaque.Value())
	}
	text, err := json.Marshal(value)
	if err != nil {
		return fmt.Sprintf("a %T", value)
	}
	return fmt.Sprintf("%.300s", text)
}
