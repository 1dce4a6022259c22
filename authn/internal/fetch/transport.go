package fetch

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"time"
)

const (
	// connectTimeout bounds a dial and a handshake, which net/http lets outlast their request.
	connectTimeout = 10 * time.Second
	// addressTimeout lets a silent address leave time for the next.
	addressTimeout = 2 * time.Second
)

// transport dials only the addresses that were checked for req.
func (c *Client) transport(req *http.Request, from Source) (t *http.Transport, reachesPublic bool, err error) {
	trust, err := c.tlsConfig()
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
		TLSClientConfig:        trust,
		TLSHandshakeTimeout:    connectTimeout,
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
		return c.Pool.share(t, proxy.String()), reachesPublic, nil
	}
	port := port(req.URL)
	t.DialContext = func(ctx context.Context, network, _ string) (net.Conn, error) {
		errs := []error{errors.New("no address answered")}
		for i, addr := range addrs {
			patience := connectTimeout
			if i < len(addrs)-1 {
				patience = addressTimeout
			}
			ctx, cancel := context.WithTimeout(ctx, patience)
			conn, err := dial(ctx, network, net.JoinHostPort(addr.Unmap().String(), port))
			cancel()
			if err == nil {
				return conn, nil
			}
			errs = append(errs, err)
		}
		return nil, errs[len(errs)-1]
	}
	route := fmt.Sprint(slices.SortedFunc(slices.Values(addrs), netip.Addr.Compare))
	return c.Pool.share(t, route), reachesPublic, nil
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

// tlsConfig accepts only a server that every authority of c vouches for.
func (c *Client) tlsConfig() (*tls.Config, error) {
	var pools []*x509.CertPool
	for _, authority := range append([]Authority{c.Authority}, c.MoreAuthorities...) {
		pool, err := authority.Roots()
		if err != nil {
			return nil, fmt.Errorf("certificateAuthorityFile: %w", err)
		}
		pools = append(pools, pool)
	}
	verifyMore := func(state tls.ConnectionState) error {
		intermediates := x509.NewCertPool()
		for _, cert := range state.PeerCertificates[1:] {
			intermediates.AddCert(cert)
		}
		for _, pool := range pools[1:] {
			if _, err := state.PeerCertificates[0].Verify(x509.VerifyOptions{Roots: pool, Intermediates: intermediates}); err != nil {
				return fmt.Errorf("entries that share these keys name different certificate authorities, and each must vouch for the server: %w", err)
			}
		}
		return nil
	}
	return &tls.Config{RootCAs: pools[0], VerifyConnection: verifyMore, MinVersion: tls.VersionTLS12}, nil
}
