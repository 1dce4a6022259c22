package authn

import (
	"context"
	"encoding/base64"
	"errors"
	"strings"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"github.com/golang-jwt/jwt/v5"

	"github.com/claimgate/claimgate/authn/internal/keyset"
)

var (
	errNoKey        = errors.New("no published key fits the token")
	errBadSignature = errors.New("the signature is wrong")
)

// verifySignature passes t through go-oidc's verifier and returns the key that
// signed it. Audiences and times are checked elsewhere, because go-oidc allows
// only one audience and has no leeway on exp.
func verifySignature(ctx context.Context, e *entry, keys *keyset.Snapshot, t *token) (*keyset.Key, error) {
	if !keys.Offers(t.kid, t.alg, time.Now()) {
		return nil, errNoKey
	}
	set := &tokenKeys{token: t, keys: keys.Keys}
	_, err := oidc.NewVerifier(e.source.Issuer, set, &oidc.Config{
		SupportedSigningAlgs: []string{t.alg},
		SkipIssuerCheck:      e.source.AnyIssuer,
		SkipClientIDCheck:    true,
		SkipExpiryCheck:      true,
	}).Verify(ctx, t.raw)
	switch {
	case err == nil:
		return set.signer, nil
	case set.signer != nil:
		return nil, err
	case t.kid == "": // without a key id, a wrong signature is how a rotation shows
		return nil, errNoKey
	}
	return nil, errBadSignature
}

// tokenKeys is the [oidc.KeySet] of one verification. It remembers the signer, which go-oidc does not report.
type tokenKeys struct {
	token  *token
	keys   []*keyset.Key
	signer *keyset.Key
}

func (s *tokenKeys) VerifySignature(context.Context, string) ([]byte, error) {
	for _, key := range s.keys {
		if s.token.signedBy(key) {
			s.signer = key
			return s.token.payload, nil
		}
	}
	return nil, errBadSignature
}

func (t *token) signedBy(key *keyset.Key) bool {
	if !key.Fits(t.kid, t.alg) {
		return false
	}
	// go-oidc keeps its parsed token to itself, and go-jose would parse it again
	// and encode it anew. This library checks the bytes as they came.
	dot := strings.LastIndexByte(t.raw, '.')
	signature, err := base64.RawURLEncoding.Strict().DecodeString(t.raw[dot+1:])
	method := jwt.GetSigningMethod(t.alg)
	return err == nil && method != nil && method.Verify(t.raw[:dot], signature, key.Public) == nil
}
