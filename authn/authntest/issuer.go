// Package authntest runs a local OIDC issuer that signs real tokens, so that
// tests work offline with every check on.
//
// Configure an authenticator with the issuer's URL and CA, then mint tokens
// with [Issuer.Token] from the claims of [Kubernetes], [GitHub] or [GitLab].
package authntest

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"io"
	"log"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"time"

	"github.com/go-jose/go-jose/v4"
)

// Issuer serves discovery and keys over TLS on a loopback port. It is safe for
// concurrent use. Its functions panic where a test could only fail.
type Issuer struct {
	// URL is the issuer's address and the iss of its tokens. The keys are at URL + "/keys".
	URL string
	// CA is the PEM certificate that clients must trust.
	CA string

	server    *httptest.Server
	fetches   atomic.Int64
	mu        sync.Mutex
	keys      []jose.JSONWebKey // the last one signs
	intercept func(http.ResponseWriter, *http.Request) bool
}

// NewIssuer starts an issuer that stops when the test t ends.
func NewIssuer(t interface{ Cleanup(func()) }) *Issuer {
	issuer := Start()
	t.Cleanup(issuer.Close)
	return issuer
}

// Start starts an issuer with one RS256 key. The caller must Close it.
func Start() *Issuer {
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template := &x509.Certificate{
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().AddDate(1, 0, 0),
		DNSNames: []string{"localhost"}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1), net.IPv6loopback},
		IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageDigitalSignature,
	}
	template.Subject.CommonName = "authntest"
	cert := must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))

	i := &Issuer{CA: string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}))}
	i.Rotate("RS256")
	i.server = httptest.NewUnstartedServer(http.HandlerFunc(i.serve))
	i.server.Config.ErrorLog = log.New(io.Discard, "", 0)
	i.server.TLS = &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{cert}, PrivateKey: key}}, MinVersion: tls.VersionTLS12}
	i.URL = "https://" + i.server.Listener.Addr().String()
	i.server.StartTLS()
	return i
}

// Close stops the server. The issuer can still mint tokens.
func (i *Issuer) Close() {
	i.server.CloseClientConnections()
	i.server.Close()
}

func (i *Issuer) serve(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path == "/keys" {
		i.fetches.Add(1)
	}
	i.mu.Lock()
	intercept := i.intercept
	i.mu.Unlock()
	if intercept != nil && intercept(w, r) {
		return
	}
	w.Header().Set("Content-Type", "application/json")
	switch r.URL.Path {
	case "/.well-known/openid-configuration":
		_ = json.NewEncoder(w).Encode(map[string]string{"issuer": i.URL, "jwks_uri": i.URL + "/keys"})
	case "/keys":
		_, _ = w.Write(i.JWKS())
	default:
		http.NotFound(w, r)
	}
}

// Intercept lets f see each request first, to play an outage or a strange
// answer. If f returns true, the request is done. A nil f ends that.
func (i *Issuer) Intercept(f func(w http.ResponseWriter, r *http.Request) (done bool)) {
	i.mu.Lock()
	defer i.mu.Unlock()
	i.intercept = f
}

// KeyFetches returns the number of requests for the keys so far.
func (i *Issuer) KeyFetches() int { return int(i.fetches.Load()) }

// JWKS returns the published keys.
func (i *Issuer) JWKS() []byte {
	i.mu.Lock()
	defer i.mu.Unlock()
	var set jose.JSONWebKeySet
	for _, key := range i.keys {
		set.Keys = append(set.Keys, key.Public())
	}
	return must(json.Marshal(set))
}

// Rotate publishes a new key beside the old ones and signs with it from now
// on. The algorithm is one of the RS, PS and ES families, or EdDSA.
func (i *Issuer) Rotate(algorithm string) {
	var key crypto.Signer
	curves := map[string]elliptic.Curve{"ES256": elliptic.P256(), "ES384": elliptic.P384(), "ES512": elliptic.P521()}
	switch {
	case curves[algorithm] != nil:
		key = must(ecdsa.GenerateKey(curves[algorithm], rand.Reader))
	case algorithm == "EdDSA":
		_, key, _ = ed25519.GenerateKey(nil) // the default source of randomness cannot fail
	default:
		key = must(rsa.GenerateKey(rand.Reader, 2048))
	}
	i.mu.Lock()
	defer i.mu.Unlock()
	i.keys = append(i.keys, jose.JSONWebKey{Key: key, KeyID: rand.Text(), Algorithm: algorithm, Use: "sig"})
}

// WithdrawOldKeys stops publishing every key but the one that signs.
func (i *Issuer) WithdrawOldKeys() {
	i.mu.Lock()
	defer i.mu.Unlock()
	i.keys = i.keys[len(i.keys)-1:]
}

// Token signs a token for audience that is valid for ten minutes and has a
// unique jti. Each set of claims is laid over the ones before it, and a claim
// whose value is [Omit] is left out.
func (i *Issuer) Token(audience string, claims ...Claims) string {
	now := time.Now().Unix()
	payload := Claims{"iss": i.URL, "aud": audience, "sub": "workload", "jti": rand.Text(), "iat": now, "nbf": now, "exp": now + 600}
	for _, more := range claims {
		maps.Copy(payload, more)
	}
	maps.DeleteFunc(payload, func(_ string, value any) bool { return value == Omit })

	i.mu.Lock()
	key := i.keys[len(i.keys)-1]
	i.mu.Unlock()
	signer := must(jose.NewSigner(jose.SigningKey{Algorithm: jose.SignatureAlgorithm(key.Algorithm), Key: key}, (&jose.SignerOptions{}).WithType("JWT")))
	return must(must(signer.Sign(must(json.Marshal(payload)))).CompactSerialize())
}

func must[T any](value T, err error) T {
	if err != nil {
		panic("authntest: " + err.Error())
	}
	return value
}
