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

// serveReadiness is always 200: one dead issuer must not take the others'
// workloads out of service. It is open to all, so it leaves causes to the log.
func (g *generation) serveReadiness(w http.ResponseWriter, _ *http.Request) {
	type issuer struct {
		Name    string    `json:"name"`
		Issuer  string    `json:"issuer"`
		State   string    `json:"state"`
		Keys    int       `json:"keys"`
		Fetched time.Time `json:"fetched,omitzero"`
	}
	issuers := []issuer{}
	for _, e := range g.Tokens.Status().Entries {
		issuers = append(issuers, issuer{e.Name, e.Issuer, e.State, e.Keys, e.Fetched.UTC().Truncate(time.Second)})
	}
	door.WriteJSON(w, http.StatusOK, struct {
		Status  string   `json:"status"`
		Issuers []issuer `json:"issuers"`
	}{"ready", issuers})
}
