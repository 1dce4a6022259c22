package authn

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/claimgate/claimgate/authn/internal/keyset"
)

const (
	maxRememberedHeaders     = 1024
	maxRememberedHeaderBytes = 512
)

// header is what matters of a token's header.
type header struct {
	kid, alg   string
	remembered bool
}

// headerMemo saves decoding: the tokens of one key share their header. Only
// accepted tokens add to it, and once it is full the rest are decoded each time.
type headerMemo struct {
	headers sync.Map // by their encoded form
	count   atomic.Int64
}

func (m *headerMemo) decode(encoded string) (header, *Error) {
	if known, ok := m.headers.Load(encoded); ok {
		return known.(header), nil
	}
	_, fields, err := decodeSegment(encoded)
	if err != nil {
		return header{}, invalid("the token's header is malformed", nil)
	}
	if _, critical := fields["crit"]; critical || fields["b64"] != nil {
		return header{}, invalid("the token's header asks for an extension that is not supported", nil)
	}
	var h header
	h.kid, _ = fields["kid"].(string)
	h.alg, _ = fields["alg"].(string)
	if !slices.Contains(keyset.Algorithms, h.alg) {
		return header{}, invalid("the token's algorithm is not accepted", fmt.Errorf("alg is %.20q; only asymmetric algorithms are", h.alg))
	}
	return h, nil
}

func (m *headerMemo) remember(t *token) {
	encoded, _, _ := strings.Cut(t.raw, ".")
	if !t.remembered && len(encoded) <= maxRememberedHeaderBytes && m.count.Add(1) <= maxRememberedHeaders {
		// Without the copy, the key would keep the whole token in memory.
		m.headers.Store(strings.Clone(encoded), header{t.kid, t.alg, true})
	}
}
