// Package fetch downloads an issuer's documents. It bounds their size, and
// checks each address as it dials, so that neither a document nor a redirect
// nor a changed DNS answer can steer it into the local network.
package fetch

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"slices"
	"strings"
	"time"
)

const (
	maxBytes     = 1 << 20
	maxRedirects = 5
)

// ErrRefused marks a request that the address guard stopped.
var ErrRefused = errors.New("refused by the address guard")

// Client fetches for one issuer entry. Its files are read again for every request.
type Client struct {
	CA, CAFile string
	// TokenFile holds a bearer token, which goes only to the origins of Configured.
	TokenFile  string
	Configured []string
	PublicOnly bool

	// Resolve, Dial and Proxy default to the system's.
	Resolve func(ctx context.Context, network, host string) ([]netip.Addr, error)
	Dial    func(ctx context.Context, network, address string) (net.Conn, error)
	Proxy   func(*http.Request) (*url.URL, error)
}

// Source is where a document came from. It limits where the URLs in that
// document may lead. The zero Source stands for the operator's configuration.
type Source struct{ public, secure bool }

// Get returns the body at rawURL, which was named by from. ctx must have a deadline.
func (c *Client) Get(ctx context.Context, rawURL string, from Source) ([]byte, Source, error) {
	target, err := url.Parse(rawURL)
	if err != nil {
		return nil, from, fmt.Errorf("%.200q is not a URL", rawURL)
	}
	for range maxRedirects + 1 {
		body, next, err := c.hop(ctx, target, &from)
		if err != nil {
			return nil, from, fmt.Errorf("GET %.200s: %w", target.Redacted(), err)
		}
		if next == nil {
			return body, from, nil
		}
		target = next
	}
	return nil, from, fmt.Errorf("GET %.200s: more than the limit of %d redirects", rawURL, maxRedirects)
}

// hop makes one request, and tightens from by what it reached.
func (c *Client) hop(ctx context.Context, target *url.URL, from *Source) (body []byte, redirect *url.URL, err error) {
	switch {
	case target.Scheme != "https" && target.Scheme != "http", target.Hostname() == "", target.User != nil:
		return nil, nil, fmt.Errorf("%w: not a plain https URL", ErrRefused)
	case target.Scheme == "http" && from.secure:
		return nil, nil, fmt.Errorf("%w: https may not lead to http", ErrRefused)
	}
	req, err := c.request(ctx, target)
	if err != nil {
		return nil, nil, err
	}
	transport, reachedPublic, err := c.transport(req, *from)
	if err != nil {
		return nil, nil, err
	}
	resp, err := transport.RoundTrip(req)
	if err != nil {
		return nil, nil, err
	}
	defer resp.Body.Close()
	*from = Source{public: reachedPublic, secure: target.Scheme == "https"}
	switch resp.StatusCode {
	case http.StatusOK:
		body, err = readBounded(resp.Body)
		return body, nil, err
	case http.StatusMovedPermanently, http.StatusFound, http.StatusSeeOther, http.StatusTemporaryRedirect, http.StatusPermanentRedirect:
		redirect, err = resp.Location()
		return nil, redirect, err
	case http.StatusUnauthorized, http.StatusForbidden:
		return nil, nil, fmt.Errorf("status %d: a Kubernetes API server needs tokenFile, which is sent only to configured origins (set jwksUrl)", resp.StatusCode)
	}
	return nil, nil, fmt.Errorf("status %d", resp.StatusCode)
}

func (c *Client) request(ctx context.Context, target *url.URL) (*http.Request, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, target.String(), nil)
	if err != nil {
		return nil, err
	}
	req.Header.Set("User-Agent", "claimgate")
	if c.TokenFile != "" && c.isConfigured(target) {
		token, err := ReadFile(c.TokenFile)
		if err != nil {
			return nil, fmt.Errorf("tokenFile: %w", err)
		}
		req.Header.Set("Authorization", "Bearer "+strings.TrimSpace(string(token)))
	}
	return req, nil
}

func (c *Client) isConfigured(target *url.URL) bool {
	return slices.ContainsFunc(c.Configured, func(raw string) bool {
		u, err := url.Parse(raw)
		return err == nil && u.Scheme == target.Scheme && strings.EqualFold(u.Hostname(), target.Hostname()) && port(u) == port(target)
	})
}

func port(u *url.URL) string {
	switch {
	case u.Port() != "":
		return u.Port()
	case u.Scheme == "http":
		return "80"
	}
	return "443"
}

// transport serves req alone, and dials only the addresses that were checked for it.
func (c *Client) transport(req *http.Request, from Source) (t *http.Transport, reachesPublic bool, err error) {
	roots, err := c.Roots()
	if err != nil {
		return nil, false, err
	}
	resolve, dial, proxyFor := c.Resolve, c.Dial, c.Proxy
	if resolve == nil {
		resolve = net.DefaultResolver.LookupNetIP
	}
	if dial == nil {
		dial = (&net.Dialer{}).DialContext
	}
	if proxyFor == nil {
		proxyFor = http.ProxyFromEnvironment
	}
	proxy, err := proxyFor(req)
	if err != nil {
		return nil, false, err
	}
	t = &http.Transport{
		TLSClientConfig:        &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12},
		DisableKeepAlives:      true,
		MaxResponseHeaderBytes: 64 << 10,
	}

	var addrs []netip.Addr
	if literal, parseErr := netip.ParseAddr(req.URL.Hostname()); parseErr == nil {
		addrs = []netip.Addr{literal}
	} else if addrs, err = resolve(req.Context(), "ip", req.URL.Hostname()); err != nil {
		// Behind a proxy only the proxy may know the name. Then nothing can
		// be checked, which is good enough only for the operator's own URLs.
		if proxy == nil || c.PublicOnly || req.URL.Scheme != "https" || !c.isConfigured(req.URL) {
			return nil, false, err
		}
	}
	reachesPublic = len(addrs) == 0
	for _, addr := range addrs {
		if err := c.admit(addr, req.URL.Scheme, from); err != nil {
			return nil, false, err
		}
		reachesPublic = reachesPublic || zoneOf(addr) == public
	}
	if proxy != nil && req.URL.Scheme == "https" {
		t.Proxy, t.DialContext = http.ProxyURL(proxy), dial
		return t, reachesPublic, nil
	}
	t.DialContext = func(_ context.Context, network, _ string) (net.Conn, error) {
		errs := []error{errors.New("no address answered")}
		deadline, _ := req.Context().Deadline()
		for i, addr := range addrs {
			// A silent address leaves time for the others.
			ctx, cancel := context.WithTimeout(req.Context(), time.Until(deadline)/time.Duration(min(len(addrs)-i, 4)))
			conn, err := dial(ctx, network, net.JoinHostPort(addr.Unmap().String(), port(req.URL)))
			cancel()
			if err == nil {
				return conn, nil
			}
			errs = append(errs, err)
		}
		return nil, errs[len(errs)-1]
	}
	return t, reachesPublic, nil
}

func (c *Client) admit(addr netip.Addr, scheme string, from Source) error {
	switch z := zoneOf(addr); {
	case z == forbidden:
		return fmt.Errorf("%w: %s is a %s address", ErrRefused, addr, z)
	case z != public && c.PublicOnly:
		return fmt.Errorf("%w: %s is a %s address and publicOnly is set", ErrRefused, addr, z)
	case z != public && from.public:
		return fmt.Errorf("%w: a public issuer may not lead to the %s address %s", ErrRefused, z, addr)
	case scheme == "http" && z != loopback:
		return fmt.Errorf("%w: plain http is for loopback only, and %s is %s", ErrRefused, addr, z)
	}
	return nil
}

// Roots returns the configured certificate authorities, or nil for the system's.
func (c *Client) Roots() (*x509.CertPool, error) {
	bundle := []byte(c.CA)
	if c.CAFile != "" {
		var err error
		if bundle, err = ReadFile(c.CAFile); err != nil {
			return nil, err
		}
	} else if c.CA == "" {
		return nil, nil
	}
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM(bundle) {
		return nil, errors.New("no PEM certificate found")
	}
	return pool, nil
}

// ReadFile reads a local file under the size limit of a fetch, without a byte-order mark.
func ReadFile(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := readBounded(f)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return []byte(strings.TrimPrefix(string(data), "\ufeff")), nil
}

func readBounded(r io.Reader) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r, maxBytes+1))
	if len(data) > maxBytes {
		return nil, errors.New("larger than the limit of 1 MiB")
	}
	return data, err
}
