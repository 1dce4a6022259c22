package client

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
)

// ErrUnconfirmed means that a server has neither taken nor refused a credential.
var ErrUnconfirmed = errors.New("the server has not confirmed the credential")

// Probe is how to ask one kind of server about a credential without changing anything.
type Probe struct {
	// methods are tried in turn, until the server wants a credential for one.
	methods []string
	path    string
	basic   bool
	// delegates is set for servers that may leave credentials to a token service, and then refuse good ones too.
	delegates bool
}

// The probes. A cache that anyone may read takes OPTIONS for a write, which it guards and which stores nothing.
var (
	RegistryProbe = Probe{methods: []string{http.MethodGet}, path: "/v2/", delegates: true}
	CacheProbe    = Probe{methods: []string{http.MethodGet, http.MethodOptions}, path: "nix-cache-info", basic: true}
	NPMProbe      = Probe{methods: []string{http.MethodGet}, path: "/-/ping"}
)

// Check returns nil only if server takes secret for a request that it refuses
// without. Any error but [ErrUnconfirmed] is the server's refusal.
func (c *Client) Check(ctx context.Context, server *url.URL, probe Probe, secret string) error {
	target := server.JoinPath("/").ResolveReference(&url.URL{Path: probe.path}).String()
	var status int
	for _, method := range probe.methods {
		req := request{method: method, url: target}
		control, err := c.do(ctx, req)
		if err != nil {
			return fmt.Errorf("%w: %w", ErrUnconfirmed, err)
		}
		if status = control.Status; status != http.StatusUnauthorized {
			continue
		}
		if probe.basic {
			req.password = secret
		} else {
			req.bearer = secret
		}
		return c.confirm(ctx, req, probe.delegates)
	}
	return fmt.Errorf("%w: %s answered %d to a request without one, so it is open or is not the right server", ErrUnconfirmed, target, status)
}

func (c *Client) confirm(ctx context.Context, req request, delegates bool) error {
	answer, err := c.do(ctx, req)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrUnconfirmed, err)
	}
	// Only claimgate checks the token itself, and only claimgate sends a request id.
	ours := strings.Contains(string(answer.Body), "(request ")
	switch status := answer.Status; {
	case status == http.StatusUnauthorized && delegates && !ours:
		return fmt.Errorf("%w: the registry leaves that to its token service", ErrUnconfirmed)
	case status == http.StatusUnauthorized, strings.Contains(answer.Header.Get("WWW-Authenticate"), `error="invalid_token"`):
		return decode(answer, nil)
	// The last three are a backend's answers to a request that was let through.
	case status/100 == 2, status == http.StatusNotFound, status == http.StatusMethodNotAllowed, status == http.StatusNotImplemented:
		return nil
	}
	return fmt.Errorf("%w: %w", ErrUnconfirmed, decode(answer, nil))
}
