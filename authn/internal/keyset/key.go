package keyset

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
)

const (
	minRSABits = 2048
	// maxRSABits and maxKeys bound the work that one token can cause.
	maxRSABits = 16384
	maxKeys    = 1000
)

// Algorithms lists those that a token may be signed with.
var Algorithms = []string{"RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"}

// Key is a public key that may verify tokens. A key that stays published keeps
// its pointer across refreshes.
type Key struct {
	ID        string
	Algorithm string // empty if the issuer names none
	Public    crypto.PublicKey
	// Fingerprint is equal for equal public keys, wherever they are published.
	Fingerprint [sha256.Size]byte
	// Seen is when the key was first known to be published.
	Seen time.Time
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

// Serves reports whether k can verify tokens of one of the algorithms.
func (k *Key) Serves(algorithms []string) bool {
	return slices.ContainsFunc(algorithms, func(alg string) bool { return k.Fits("", alg) })
}

func (k *Key) equal(other *Key) bool {
	return k.Fingerprint == other.Fingerprint && k.ID == other.ID && k.Algorithm == other.Algorithm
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
		key, err := parseKey(raw)
		if err != nil {
			skipped = append(skipped, fmt.Sprintf("keys[%d]: %.200v", i, err))
			continue
		}
		keys = append(keys, key)
	}
	return keys, skipped, nil
}

// jwk holds the members of a JSON Web Key.
type jwk map[string]json.RawMessage

// text returns a member that is a string. Any other counts as absent.
func (j jwk) text(name string) string {
	var text string
	_ = json.Unmarshal(j[name], &text)
	return text
}

// numbers names the members that make up the public key of each key type.
var numbers = map[string][]string{"RSA": {"n", "e"}, "EC": {"x", "y"}, "OKP": {"x"}}

// base64URL turns padded and standard base64, which some issuers publish, into the form of RFC 7515.
var base64URL = strings.NewReplacer("=", "", "+", "-", "/", "_")

// parseKey shows go-jose only the public key, so that no other member, such as a certificate, can spoil it.
func parseKey(raw []byte) (*Key, error) {
	var published jwk
	if json.Unmarshal(raw, &published) != nil {
		return nil, errors.New("not a JSON object")
	}
	if use := published.text("use"); use != "" && use != "sig" && use != "jwt-svid" {
		return nil, fmt.Errorf("its use is %.20q", use)
	}
	if published.text("d") != "" {
		return nil, errors.New("its private part is published, so anyone can sign with it")
	}
	kind := published.text("kty")
	bare := map[string]string{"kty": kind, "crv": published.text("crv")}
	for _, name := range numbers[kind] {
		bare[name] = base64URL.Replace(published.text(name))
	}
	data, err := json.Marshal(bare)
	if err != nil {
		return nil, err
	}
	var parsed jose.JSONWebKey
	if err := parsed.UnmarshalJSON(data); err != nil {
		return nil, err
	}
	if err := Usable(parsed.Key); err != nil {
		return nil, err
	}
	key := &Key{ID: published.text("kid"), Algorithm: published.text("alg"), Public: parsed.Key}
	if !key.Serves(Algorithms) {
		return nil, fmt.Errorf("its alg %.20q is no signature algorithm for this type of key", key.Algorithm)
	}
	der, err := x509.MarshalPKIXPublicKey(key.Public)
	key.Fingerprint = sha256.Sum256(der)
	return key, err
}
