package cluster

import (
	"crypto/tls"
	"io"
	"log"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/google/go-containerregistry/pkg/authn"
	"github.com/google/go-containerregistry/pkg/name"
	"github.com/google/go-containerregistry/pkg/v1/random"
	"github.com/google/go-containerregistry/pkg/v1/remote"

	. "github.com/claimgate/claimgate/internal/testkit"
	"github.com/claimgate/claimgate/internal/testkit/e2e"
)

const exampleHost = "registry.example.com"

// ingress ends TLS in front of claimgate. Its host stands in for exampleHost.
type ingress struct {
	e2e.Endpoint
	backend atomic.Pointer[string]
}

func newIngress(t *testing.T) *ingress {
	i, quiet := &ingress{}, log.New(io.Discard, "", 0)
	server := httptest.NewUnstartedServer(&httputil.ReverseProxy{Transport: trustingTransport(), ErrorLog: quiet, Rewrite: func(r *httputil.ProxyRequest) {
		r.SetURL(Must(url.Parse(*i.backend.Load())))
		r.SetXForwarded()
		r.Out.Host = r.In.Host
	}})
	server.Config.ErrorLog = quiet
	server.TLS = &tls.Config{Certificates: []tls.Certificate{Must(tls.X509KeyPair([]byte(certificate.CertPEM), []byte(certificate.KeyPEM)))}}
	server.StartTLS()
	t.Cleanup(server.Close)
	host := strings.Replace(server.Listener.Addr().String(), "127.0.0.1", "localhost", 1)
	i.Endpoint = e2e.Endpoint{URL: "https://" + host, Host: host, Transport: trustingTransport()}
	return i
}

// example returns a file from examples/, for this ingress.
func (i *ingress) example(t *testing.T, file string, pairs ...string) string {
	return e2e.Example(t, file, nil, append(pairs, exampleHost, i.Host)...)
}

// push writes a random image.
func (i *ingress) push(image, token string) error {
	return remote.Write(Must(name.ParseReference(i.Host+"/"+image)), Must(random.Image(512, 1)),
		remote.WithTransport(i.Transport), remote.WithAuth(&authn.Basic{Username: "oidc", Password: token}))
}

// login asks for /v2/, which any good token opens.
func (i *ingress) login(t *testing.T, token string) e2e.Response {
	return i.Do(t, "GET /v2/", token, "")
}
