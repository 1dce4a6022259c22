package fetch

import (
	"crypto/x509"
	"net/http"
	"sync"
	"time"
)

const (
	maxIdle  = 64
	idleTime = 90 * time.Second
)

// Pool keeps the connections to one server, for clients with one [Authority].
// Each request still passes the address guard and reads the authority's file,
// and gets new connections if either has changed. The zero Pool is ready.
type Pool struct {
	mu        sync.Mutex
	route     string
	roots     *x509.CertPool
	transport *http.Transport
}

// share returns the kept transport if it leads where fresh does, and otherwise keeps fresh.
func (p *Pool) share(fresh *http.Transport, route string) *http.Transport {
	if p == nil {
		return fresh
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	roots := fresh.TLSClientConfig.RootCAs
	if p.transport != nil && p.route == route && p.roots.Equal(roots) {
		return p.transport
	}
	if p.transport != nil {
		p.transport.CloseIdleConnections()
	}
	fresh.DisableKeepAlives, fresh.MaxIdleConnsPerHost, fresh.IdleConnTimeout = false, maxIdle, idleTime
	p.route, p.roots, p.transport = route, roots, fresh
	return fresh
}
