// Package testkit holds the helpers that tests in several packages share.
package testkit

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
)

// Must returns value, and panics on an error in a step that is not under test.
func Must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// OK ends the test on an error.
func OK(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Equal fails the test unless got is deeply equal to want.
func Equal[T any](t testing.TB, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s: got %#v, want %#v", what, got, want)
	}
}

// Contains fails the test unless text has every part.
func Contains(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("missing %q in:\n%.4000s", part, text)
		}
	}
}

// Lacks fails the test if text has any part.
func Lacks(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if strings.Contains(text, part) {
			t.Errorf("found %.80q in:\n%.4000s", part, text)
		}
	}
}

// ErrorWith fails the test unless err is an error whose text has every part.
func ErrorWith(t testing.TB, err error, parts ...string) {
	t.Helper()
	if err == nil {
		t.Errorf("no error, want one with %q", parts)
		return
	}
	Contains(t, err.Error(), parts...)
}

// Eventually waits for condition. Its patience only ends a test that has failed; it measures nothing.
func Eventually(t testing.TB, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !condition(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// Write writes a file, with its directories, and returns its path.
func Write(t testing.TB, dir, name, content string) string {
	t.Helper()
	path := filepath.Join(dir, name)
	OK(t, os.MkdirAll(filepath.Dir(path), 0o755))
	OK(t, os.WriteFile(path, []byte(content), 0o644))
	return path
}

// Read returns a file's content.
func Read(t testing.TB, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	OK(t, err)
	return string(data)
}

// JSON returns value as JSON.
func JSON(value any) string { return string(Must(json.Marshal(value))) }

// Missing skips a test for lack of something that CI must have, and fails it there.
func Missing(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatalf("CI lacks %s", what)
	}
	t.Skipf("needs %s", what)
}

// Program returns the path of another program that the test needs.
func Program(t testing.TB, name string) string {
	t.Helper()
	path, err := exec.LookPath(name)
	if err != nil {
		Missing(t, name)
	}
	return path
}

// Key is a private key with a self-signed certificate for loopback.
type Key struct {
	crypto.Signer
	Algorithm       jose.SignatureAlgorithm
	KeyPEM, CertPEM string
}

// NewECKey returns a new P-256 key.
func NewECKey() Key { return newKey(Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)), jose.ES256) }

// NewRSAKey returns a new RSA key.
func NewRSAKey(bits int) Key { return newKey(Must(rsa.GenerateKey(rand.Reader, bits)), jose.RS256) }

func newKey(signer crypto.Signer, algorithm jose.SignatureAlgorithm) Key {
	template := &x509.Certificate{
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(24 * time.Hour), IsCA: true, BasicConstraintsValid: true,
		DNSNames: []string{"localhost", "*.test"}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
	}
	template.Subject.CommonName = rand.Text()
	cert := Must(x509.CreateCertificate(rand.Reader, template, template, signer.Public(), signer))
	return Key{
		Signer: signer, Algorithm: algorithm,
		KeyPEM:  string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: Must(x509.MarshalPKCS8PrivateKey(signer))})),
		CertPEM: string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert})),
	}
}

// Sign returns a JWT with the claims, and with kid in its header unless that is empty.
func (k Key) Sign(kid string, claims map[string]any) string {
	signer := Must(jose.NewSigner(jose.SigningKey{Algorithm: k.Algorithm, Key: jose.JSONWebKey{Key: k.Signer, KeyID: kid}}, nil))
	return Must(Must(signer.Sign([]byte(JSON(claims)))).CompactSerialize())
}

// JWK returns the public key as JSON.
func (k Key) JWK(kid, use, algorithm string) string {
	return JSON(jose.JSONWebKey{Key: k.Public(), KeyID: kid, Use: use, Algorithm: algorithm})
}
