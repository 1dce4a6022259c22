package keyset

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/go-jose/go-jose/v4"
)

const (
	minRSABits = 2048
	// maxRSABits and maxKeys bound the work that one token can cause.
	maxRSABits = 16384
	maxKeys    = 1000
)

// Key is a public key that may verify tokens. A key that stays published keeps
// its pointer across refreshes.
type Key struct {
	ID        string
	Algorithm string // empty if the issuer names none
	Public    crypto.PublicKey
}

// Fits reports whether a token with this header could be signed by k.
func (k *Key) Fits(kid, alg string) bool {
	if kid != "" && k.ID != "" && kid != k.ID || k.Algorithm != "" && k.Algorithm != alg {
		return false
	}
	switch public := k.Public.(type) {
	case *rsa.PublicKey:
		return strings.HasPrefix(alg, "RS") || strings.HasPrefix(alg, "PS")
	case *ecdsa.PublicKey:
		return alg == curveAlgorithms[public.Params().BitSize]
	case ed25519.PublicKey:
		return alg == "EdDSA"
	}
	return false
}

var curveAlgorithms = map[int]string{256: "ES256", 384: "ES384", 521: "ES512"}

func (k *Key) equal(other *Key) bool {
	public, ok := k.Public.(interface{ Equal(crypto.PublicKey) bool })
	return ok && k.ID == other.ID && k.Algorithm == other.Algorithm && public.Equal(other.Public)
}

// Usable reports why public may not verify tokens, if it may not.
func Usable(public crypto.PublicKey) error {
	switch key := public.(type) {
	case *rsa.PublicKey:
		if bits := key.N.BitLen(); bits < minRSABits || bits > maxRSABits {
			return fmt.Errorf("an RSA key needs %d to %d bits, this one has %d", minRSABits, maxRSABits, bits)
		}
	case *ecdsa.PublicKey, ed25519.PublicKey:
	default:
		return errors.New("not an RSA, ECDSA or Ed25519 public key")
	}
	return nil
}

// Parse reads a JSON Web Key Set. Keys that cannot be used are left out and described in skipped.
func Parse(data []byte) (keys []*Key, skipped []string, err error) {
	var set struct {
		Keys []json.RawMessage `json:"keys"`
	}
	if json.Unmarshal(data, &set) != nil || set.Keys == nil {
		return nil, nil, errors.New(`not a JSON Web Key Set (an object with a "keys" list)`)
	}
	if len(set.Keys) > maxKeys {
		return nil, nil, fmt.Errorf("more than the limit of %d keys", maxKeys)
	}
	for i, raw := range set.Keys {
		var jwk jose.JSONWebKey
		err := jwk.UnmarshalJSON(raw)
		if err == nil {
			err = Usable(jwk.Key)
		}
		if err == nil && jwk.Use != "" && jwk.Use != "sig" && jwk.Use != "jwt-svid" {
			err = fmt.Errorf("its use is %.20q", jwk.Use)
		}
		if err != nil {
			skipped = append(skipped, fmt.Sprintf("keys[%d]: %.200v", i, err))
			continue
		}
		keys = append(keys, &Key{ID: jwk.KeyID, Algorithm: jwk.Algorithm, Public: jwk.Key})
	}
	return keys, skipped, nil
}
