package door

import (
	"cmp"
	"net"
	"net/http"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/accesscontrol/oci"
	"github.com/claimgate/claimgate/internal/config"
)

// Edge knows which proxies stand before the server, and so where a request came from and was sent to.
type Edge struct {
	externalURL string
	proxies     []netip.Prefix
	// Unbelieved, if set, is told of a peer whose word that the caller used https was not taken.
	Unbelieved func(peer string)
}

// NewEdge returns the edge that cfg describes.
func NewEdge(cfg config.HTTP) Edge {
	e := Edge{externalURL: cfg.ExternalURL}
	for _, text := range cfg.TrustedProxies {
		if network, err := config.ParseNetwork(text); err == nil {
			e.proxies = append(e.proxies, network)
		}
	}
	return e
}

func (e Edge) trusts(ip string) bool {
	addr, err := netip.ParseAddr(ip)
	return err == nil && slices.ContainsFunc(e.proxies, func(p netip.Prefix) bool { return p.Contains(addr.Unmap()) })
}

func peer(r *http.Request) string {
	host, _, _ := net.SplitHostPort(r.RemoteAddr)
	return host
}

// FromProxy reports whether r came straight from one of http.trustedProxies.
func (e Edge) FromProxy(r *http.Request) bool { return len(e.proxies) > 0 && e.trusts(peer(r)) }

// ClientIP returns the nearest address that is not a trusted proxy's. It is
// empty if a trusted proxy reports something that is no address.
func (e Edge) ClientIP(r *http.Request) string {
	if !e.FromProxy(r) {
		return peer(r)
	}
	return e.Describe(r).ClientIP
}

// behindProxies walks back from the trusted proxy that sent req.
func (e Edge) behindProxies(req accesscontrol.Request) string {
	ip := req.ClientIP
	for _, hop := range slices.Backward(req.ForwardedFor) {
		if host, _, err := net.SplitHostPort(hop); err == nil {
			hop = host
		}
		addr, err := netip.ParseAddr(hop)
		if err != nil {
			return ""
		}
		if ip = addr.Unmap().String(); !e.trusts(ip) {
			break
		}
	}
	return ip
}

// Describe returns what conditions see of r.
func (e Edge) Describe(r *http.Request) accesscontrol.Request {
	req := oci.Describe(r)
	if e.FromProxy(r) {
		req.ClientIP = e.behindProxies(req)
	}
	if req.ClientIP == "" {
		req.Unseen |= accesscontrol.UnseenClient
	}
	return req
}

// BaseURL returns the scheme and host at which the caller reached the server.
func (e Edge) BaseURL(r *http.Request) string { return e.baseURL(r, e.FromProxy(r)) }

// HostURL is BaseURL for a door with a host name of its own: http.externalUrl gives only the scheme.
func (e Edge) HostURL(r *http.Request) string {
	scheme, _, _ := strings.Cut(e.BaseURL(r), "://")
	return scheme + "://" + hostFormat.FindString(r.Host)
}

// ProxiedURL is BaseURL for a request that is known to come from a proxy.
func (e Edge) ProxiedURL(r *http.Request) string { return e.baseURL(r, true) }

var hostFormat = regexp.MustCompile(`^[A-Za-z0-9_.:\[\]-]{1,261}$`)

func (e Edge) baseURL(r *http.Request, proxied bool) string {
	if e.externalURL != "" {
		return e.externalURL
	}
	scheme, host := "http", r.Host
	if r.TLS != nil {
		scheme = "https"
	}
	if proxied {
		first := func(name string) string {
			value, _, _ := strings.Cut(r.Header.Get(name), ",")
			return strings.TrimSpace(value)
		}
		if proto := first("X-Forwarded-Proto"); proto == "https" || proto == "http" {
			scheme = proto
		}
		host = cmp.Or(hostFormat.FindString(first("X-Forwarded-Host")), host)
	} else if r.TLS == nil && e.Unbelieved != nil && reportsHTTPS(r) {
		e.Unbelieved(peer(r))
	}
	return scheme + "://" + host
}

func reportsHTTPS(r *http.Request) bool {
	return strings.HasPrefix(strings.ToLower(r.Header.Get("X-Forwarded-Proto")), "https") ||
		strings.Contains(strings.ToLower(r.Header.Get("Forwarded")), "proto=https")
}
