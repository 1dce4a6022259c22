package fetch_test

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/claimgate/claimgate/authn/internal/fetch"
	. "github.com/claimgate/claimgate/internal/testkit"
)

const proxyAddress = "proxy.test:3128"

// net/http reads the proxy variables once in a process, so they are set before any test.
func TestMain(m *testing.M) {
	for name, value := range map[string]string{"HTTPS_PROXY": "http://" + proxyAddress, "NO_PROXY": "exempt.test"} {
		Must(0, errors.Join(os.Setenv(name, value), os.Setenv(strings.ToLower(name), value)))
	}
	m.Run()
}

// world is a made-up network. Every dial, to whatever address, reaches one loopback server.
type world struct {
	fetch.Client
	hosts map[string]string

	mu     sync.Mutex
	dialed []string
	tokens map[string]string // by Host header
}

func newWorld(t *testing.T, hosts map[string]string) *world {
	key, w := NewECKey(), &world{hosts: hosts, tokens: map[string]string{}}
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.tokens[r.Host] = r.Header.Get("Authorization")
		if to := r.URL.Query().Get("to"); to != "" {
			http.Redirect(rw, r, to, http.StatusFound)
		} else if r.URL.Path == "/loop" {
			http.Redirect(rw, r, "/loop", http.StatusFound)
		}
	}))
	server.TLS = &tls.Config{Certificates: []tls.Certificate{Must(tls.X509KeyPair([]byte(key.CertPEM), []byte(key.KeyPEM)))}}
	server.StartTLS()
	t.Cleanup(server.Close)
	w.CA = key.CertPEM
	w.Proxy = func(*http.Request) (*url.URL, error) { return nil, nil }
	w.Resolve = func(_ context.Context, _, host string) (addrs []netip.Addr, err error) {
		for text := range strings.FieldsSeq(w.hosts[host]) {
			addrs = append(addrs, netip.MustParseAddr(text))
		}
		if addrs == nil {
			err = errors.New("no such host")
		}
		return addrs, err
	}
	w.Dial = func(ctx context.Context, network, address string) (net.Conn, error) {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.dialed = append(w.dialed, address)
		return (&net.Dialer{}).DialContext(ctx, network, server.Listener.Addr().String())
	}
	return w
}

func (w *world) get(t *testing.T, target string, from fetch.Source) (fetch.Source, error) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	_, source, err := w.Get(ctx, target, from)
	return source, err
}

const publicIP, privateIP = "203.0.113.7", "10.0.0.7"

func TestWhereAnIssuerMayLead(t *testing.T) {
	for _, c := range []struct {
		from, to string
		refused  bool
	}{
		{publicIP, "198.51.100.1", false}, {publicIP, "2001:db8::1", false}, {privateIP, "192.168.1.1", false}, {privateIP, publicIP, false},
		{publicIP, privateIP, true}, {publicIP, "127.0.0.1", true}, {publicIP, "::1", true}, {publicIP, "fd12::1", true}, {publicIP, "100.64.0.1", true},
		{publicIP, "::ffff:10.0.0.1", true}, {publicIP, "64:ff9b::a00:1", true}, {publicIP, "2002:a00:1::", true}, {publicIP, publicIP + " " + privateIP, true},
		{privateIP, "169.254.169.254", true}, {privateIP, "fe80::1", true}, {privateIP, "fd00:ec2::254", true}, {privateIP, "100.100.100.200", true},
		{privateIP, "168.63.129.16", true}, {privateIP, "0.0.0.0", true}, {privateIP, "::", true}, {privateIP, "224.0.0.1", true},
	} {
		w := newWorld(t, map[string]string{"issuer.test": c.from, "keys.test": c.to})
		_, redirected := w.get(t, "https://issuer.test/?to=https://keys.test/", fetch.Source{})
		_, named := w.get(t, "https://keys.test/", Must(w.get(t, "https://issuer.test/", fetch.Source{})))
		for _, err := range []error{redirected, named} {
			if errors.Is(err, fetch.ErrRefused) != c.refused || !c.refused && err != nil {
				t.Errorf("%s to %s: %v", c.from, c.to, err)
			}
		}
		Equal(t, c.to+": only the issuer was dialled", len(w.dialed) == 2, c.refused)
	}
}

func TestRefusals(t *testing.T) {
	w := newWorld(t, map[string]string{"public.test": publicIP, "private.test": privateIP, "local.test": "127.0.0.1"})
	for target, want := range map[string]string{
		"http://private.test/":                             "loopback only",
		"https://169.254.169.254/":                         "metadata",
		"https://local.test/?to=http://local.test/":        "https may not lead to http",
		"https://public.test/?to=file:///etc/passwd":       "not a plain https URL",
		"https://public.test/?to=https://[::ffff:7f00:1]/": "loopback",
		"https://public.test/loop":                         "limit of 5 redirects",
	} {
		_, err := w.get(t, target, fetch.Source{})
		ErrorWith(t, err, want)
	}
	from := Must(w.get(t, "https://public.test/", fetch.Source{}))
	w.hosts["public.test"] = privateIP // DNS rebinding
	_, err := w.get(t, "https://public.test/keys", from)
	ErrorWith(t, err, "may not lead to the private")
	for _, address := range w.dialed {
		Lacks(t, address, privateIP, "169.254", "test")
	}
}

func TestTokenGoesOnlyToConfiguredOrigins(t *testing.T) {
	w := newWorld(t, map[string]string{"api.test": privateIP, "node.test": privateIP})
	w.TokenFile, w.Configured = Write(t, t.TempDir(), "token", "secret\n"), []string{"https://api.test:443/issuer", ""}
	Must(w.get(t, "https://api.test/?to=https://node.test/", fetch.Source{}))
	Must(w.get(t, "https://api.test:6443/", fetch.Source{}))
	Equal(t, "tokens", w.tokens, map[string]string{"api.test": "Bearer secret", "node.test": "", "api.test:6443": ""})
}

func TestProxyVariables(t *testing.T) {
	w := newWorld(t, map[string]string{"issuer.test": publicIP, "inside.test": privateIP, "exempt.test": publicIP})
	direct, tunnels := w.Dial, []string{}
	proxy := httptest.NewServer(http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
		w.mu.Lock()
		tunnels = append(tunnels, r.Host)
		w.mu.Unlock()
		far := Must(direct(r.Context(), "tcp", r.Host))
		near, _, err := http.NewResponseController(rw).Hijack()
		OK(t, err)
		defer near.Close()
		defer far.Close()
		_, _ = io.WriteString(near, "HTTP/1.1 200 OK\r\n\r\n")
		go func() { _, _ = io.Copy(far, near) }()
		_, _ = io.Copy(near, far)
	}))
	defer proxy.Close()
	w.Proxy, w.Configured = nil, []string{"https://issuer.test", "https://unresolved.test"}
	w.Dial = func(ctx context.Context, network, address string) (net.Conn, error) {
		if address != proxyAddress {
			return direct(ctx, network, address)
		}
		return (&net.Dialer{}).DialContext(ctx, network, proxy.Listener.Addr().String())
	}
	from := Must(w.get(t, "https://issuer.test/", fetch.Source{}))
	Must(w.get(t, "https://unresolved.test/", fetch.Source{}))
	Must(w.get(t, "https://exempt.test/", from))
	_, err := w.get(t, "https://inside.test/", from)
	ErrorWith(t, err, "address guard")
	_, err = w.get(t, "https://unknown.test/", from)
	ErrorWith(t, err, "no such host")
	w.mu.Lock()
	defer w.mu.Unlock()
	Equal(t, "tunnels", tunnels, []string{"issuer.test:443", "unresolved.test:443"})
}
