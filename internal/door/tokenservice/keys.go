package tokenservice

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/claimgate/claimgate/internal/config/pemkey"
)

// keyring holds the signer, and the keys to publish: the signing key and those
// of the other certificates in the file, which is how a rotation overlaps.
type keyring struct {
	signer    jose.Signer
	published jose.JSONWebKeySet
}

func loadKeys(cfg *Config) (keyring, error) {
	var published jose.JSONWebKeySet
	private, err := pemkey.Private(cfg.SigningKeyFile)
	var current jose.JSONWebKey
	if err == nil {
		current, err = publicJWK(private.Public())
	}
	if err != nil {
		return keyring{}, fmt.Errorf("tokenService.signingKeyFile: %w", err)
	}
	published.Keys = append(published.Keys, current)
	options := (&jose.SignerOptions{}).WithType("JWT").WithHeader("kid", current.KeyID)
	if cfg.CertificateFile != "" {
		chain, others, err := loadChain(cfg.CertificateFile, current.KeyID)
		if err != nil {
			return keyring{}, fmt.Errorf("tokenService.certificateFile: %w", err)
		}
		// x5c is the one way of naming a key that distribution 2.8 and 3 both understand.
		options.WithHeader("x5c", chain)
		published.Keys = append(published.Keys, others...)
	}
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.SignatureAlgorithm(current.Algorithm), Key: private}, options)
	return keyring{signer, published}, err
}

func loadChain(path, keyID string) (chain []string, others []jose.JSONWebKey, err error) {
	certs, err := pemkey.Certificates(path)
	if err != nil {
		return nil, nil, err
	}
	next := slices.IndexFunc(certs, func(cert *x509.Certificate) bool {
		key, err := publicJWK(cert.PublicKey)
		return err == nil && key.KeyID == keyID
	})
	if next < 0 {
		return nil, nil, errors.New("no certificate in it belongs to the signing key")
	}
	if leaf, now := certs[next], time.Now(); now.Before(leaf.NotBefore) || now.After(leaf.NotAfter) {
		return nil, nil, fmt.Errorf("the certificate is valid from %s to %s, so registries would refuse every token", leaf.NotBefore, leaf.NotAfter)
	}
	for next >= 0 {
		link := certs[next]
		chain = append(chain, base64.StdEncoding.EncodeToString(link.Raw))
		certs = slices.Delete(certs, next, next+1)
		next = slices.IndexFunc(certs, func(parent *x509.Certificate) bool { return link.CheckSignatureFrom(parent) == nil })
	}
	for _, cert := range certs {
		if key, err := publicJWK(cert.PublicKey); err == nil && key.KeyID != keyID {
			others = append(others, key)
		}
	}
	return chain, others, nil
}

func publicJWK(public crypto.PublicKey) (jose.JSONWebKey, error) {
	key := jose.JSONWebKey{Key: public, Use: "sig"}
	switch k := public.(type) {
	case *rsa.PublicKey:
		key.Algorithm = "RS256"
	case *ecdsa.PublicKey:
		key.Algorithm = map[int]string{256: "ES256", 384: "ES384", 521: "ES512"}[k.Params().BitSize]
	}
	if key.Algorithm == "" {
		return key, errors.New("want an RSA key, or an ECDSA key on P-256, P-384 or P-521; distribution 2.8 knows no other")
	}
	thumbprint, err := key.Thumbprint(crypto.SHA256)
	key.KeyID = base64.RawURLEncoding.EncodeToString(thumbprint)
	return key, err
}
