// Package fetch downloads an issuer's documents. It bounds their size, and
// checks each address as it dials, so that neither a document nor a redirect
// nor a changed DNS answer can steer it into the local network.
package fetch

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"time"
	"unicode"
)

const (
	maxBytes     = 1 << 20
	maxRedirects = 5
)

// ErrRefused marks a request that the address guard stopped.
var ErrRefused = errors.New("refused by the address guard")

// TokenError is a failure that is due to the token in [Client.TokenFile].
type TokenError struct{ error }

// Client fetches for one issuer. Its files are read again for every request.
type Client struct {
	Authority
	// MoreAuthorities must each vouch for a server too.
	MoreAuthorities []Authority
	// TokenFile holds a bearer token, which goes only to the origins of Configured.
	TokenFile  string
	Configured []string
	PublicOnly bool
	// Pool, if set, keeps connections for later requests.
	Pool *Pool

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
	req, err := c.request(ctx, http.MethodGet, target.String(), nil)
	if err != nil {
		return nil, nil, err
	}
	resp, err := c.send(req, from)
	if err != nil {
		return nil, nil, err
	}
	defer resp.Body.Close()
	switch resp.StatusCode {
	case http.StatusOK:
		body, err = readBounded(resp.Body)
		return body, nil, err
	case http.StatusMovedPermanently, http.StatusFound, http.StatusSeeOther, http.StatusTemporaryRedirect, http.StatusPermanentRedirect:
		redirect, err = resp.Location()
		return nil, redirect, err
	}
	return nil, nil, c.refusal(req, resp.StatusCode, "system:service-account-issuer-discovery")
}

// Post sends a question, as JSON, to a configured URL of a Kubernetes API server, and returns
// the answer. It follows no redirect. role names the ClusterRole that allows
// the call. ctx must have a deadline.
func (c *Client) Post(ctx context.Context, rawURL string, body []byte, role string) ([]byte, error) {
	req, err := c.request(ctx, http.MethodPost, rawURL, body)
	if err != nil {
		return nil, err
	}
	req.Header.Set("Content-Type", "application/json")
	req.Header.Set("Accept", "application/json")
	req.Header["Idempotency-Key"] = nil // not sent; net/http then tries again if a kept connection turns out closed
	resp, err := c.send(req, &Source{})
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK && resp.StatusCode != http.StatusCreated {
		return nil, c.refusal(req, resp.StatusCode, role)
	}
	return readBounded(resp.Body)
}

// HTTPClient returns a client for URLs that from named. It has the guard and
// the size limit of c, but sends no token and follows no redirect.
func (c *Client) HTTPClient(from Source, timeout time.Duration) *http.Client {
	return &http.Client{
		Timeout:       timeout,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		Transport: RoundTripper(func(req *http.Request) (*http.Response, error) {
			reached := from
			resp, err := c.send(req, &reached)
			if err == nil {
				resp.Body = http.MaxBytesReader(nil, resp.Body, maxBytes)
			}
			return resp, err
		}),
	}
}

// RoundTripper makes a function an [http.RoundTripper].
type RoundTripper func(*http.Request) (*http.Response, error)

// RoundTrip calls f.
func (f RoundTripper) RoundTrip(req *http.Request) (*http.Response, error) { return f(req) }

// send passes req through the address guard, and tightens from by what it reached.
func (c *Client) send(req *http.Request, from *Source) (*http.Response, error) {
	switch target := req.URL; {
	case target.Scheme != "https" && target.Scheme != "http", target.Hostname() == "", target.User != nil:
		return nil, fmt.Errorf("%w: not a plain https URL", ErrRefused)
	case target.Scheme == "http" && from.secure:
		return nil, fmt.Errorf("%w: https may not lead to http", ErrRefused)
	}
	transport, reachedPublic, err := c.transport(req, *from)
	if err != nil {
		return nil, err
	}
	*from = Source{public: reachedPublic, secure: req.URL.Scheme == "https"}
	resp, err := transport.RoundTrip(req)
	if err != nil {
		transport.CloseIdleConnections() // where one connection hangs, its neighbours are likely to
	}
	return resp, err
}

func (c *Client) request(ctx context.Context, method, target string, body []byte) (*http.Request, error) {
	req, err := http.NewRequestWithContext(ctx, method, target, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	req.Header.Set("User-Agent", "claimgate")
	if c.TokenFile == "" || !c.isConfigured(req.URL) {
		return req, nil
	}
	data, err := ReadFile(c.TokenFile)
	if err != nil {
		return nil, &TokenError{fmt.Errorf("tokenFile: %w", err)}
	}
	token := strings.TrimSpace(string(data))
	if token == "" || strings.ContainsFunc(token, unicode.IsControl) {
		return nil, &TokenError{fmt.Errorf("tokenFile: %s must hold one token on one line", c.TokenFile)}
	}
	req.Header.Set("Authorization", "Bearer "+token)
	return req, nil
}

// refusal explains a status by what was sent. role is what a Kubernetes account needs for req.
func (c *Client) refusal(req *http.Request, status int, role string) error {
	switch {
	case status != http.StatusUnauthorized && status != http.StatusForbidden:
		return fmt.Errorf("status %d", status)
	case c.TokenFile == "":
		return fmt.Errorf("status %d: the server wants a credential; a Kubernetes API server needs tokenFile", status)
	case req.Header.Get("Authorization") == "":
		return fmt.Errorf("status %d: tokenFile was not sent, because this origin is not among the entry's; set jwksUrl", status)
	case status == http.StatusForbidden:
		return &TokenError{fmt.Errorf("status %d: the token in tokenFile %s may not do this; in Kubernetes, bind its account to the ClusterRole %s", status, c.TokenFile, role)}
	}
	return &TokenError{fmt.Errorf("status %d: the server refused the token in tokenFile %s: it has expired, is for another audience, or the cluster has dropped the key that signed it; "+
		"the file is read again for each attempt, so renew it (in Kubernetes, replace claimgate's pods)", status, c.TokenFile)}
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
