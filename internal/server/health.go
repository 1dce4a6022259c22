package server

import (
	"io"
	"net/http"
	"time"

	"github.com/claimgate/claimgate/internal/door"
)

func serveLiveness(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "text/plain")
	_, _ = io.WriteString(w, "ok\n")
}

// readiness is 200 until the server is told to stop: one dead issuer must not take
// the others' workloads out of service. It is open to all, so it leaves causes to the log.
func (s *Server) readiness(g *generation) http.HandlerFunc {
	type issuer struct {
		Name    string    `json:"name"`
		Issuer  string    `json:"issuer"`
		State   string    `json:"state"`
		Keys    int       `json:"keys"`
		Fetched time.Time `json:"fetched,omitzero"`
	}
	return func(w http.ResponseWriter, _ *http.Request) {
		issuers := []issuer{}
		for _, e := range g.Tokens.Status().Entries {
			issuers = append(issuers, issuer{e.Name, e.Issuer, e.State, e.Keys, e.Fetched.UTC().Truncate(time.Second)})
		}
		code, status := http.StatusOK, "ready"
		if s.stopping.Load() {
			code, status = http.StatusServiceUnavailable, "stopping"
		}
		door.WriteJSON(w, code, struct {
			Status  string   `json:"status"`
			Issuers []issuer `json:"issuers"`
		}{status, issuers})
	}
}
