// Package nuget is trusted publishing for a NuGet feed: a token service that
// trades a CI token for a key, and the publish routes that take the key.
package nuget

import (
	"net/http"
	"strings"

	"github.com/claimgate/claimgate/internal/config"
	"github.com/claimgate/claimgate/internal/door"
	"github.com/claimgate/claimgate/internal/door/backend"
)

// The door's routes.
const (
	IndexPath   = "/v3/index.json"
	TokenPath   = "/api/v2/token"
	PackagePath = "/api/v2/package"
	SymbolPath  = "/api/v2/symbolpackage"
)

type handler struct {
	*door.Gate
	cfg  *config.NuGet
	feed *feed // nil without a backend
}

// New returns the handler of all the door's routes.
func New(env *door.Env) (http.Handler, error) {
	h := &handler{Gate: env.Gate(config.DoorNuGet), cfg: env.Config.NuGet}
	if h.cfg.Backend != nil {
		b, err := backend.New(*h.cfg.Backend)
		if err != nil {
			return nil, config.Under("nuget.backend", err)
		}
		h.feed = &feed{Backend: b}
	}
	return h, nil
}

func (h *handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var problem *door.Problem
	// Clients add a trailing slash to the push URL.
	switch path := strings.TrimSuffix(r.URL.Path, "/"); path {
	case IndexPath:
		problem = h.serveIndex(w, r)
	case TokenPath:
		if problem = h.serveToken(w, r); problem != nil && problem.Status == http.StatusUnauthorized {
			w.Header().Set("WWW-Authenticate", "Bearer")
		}
	default:
		// Of a failed push, clients show this header and not the body.
		if problem = h.servePublish(w, r, path); problem != nil {
			w.Header().Set("X-NuGet-Warning", door.WithRequestID(r, ascii(problem.Message)))
		}
	}
	if problem != nil {
		problem.WriteJSON(w, r)
	}
}

func ascii(text string) string {
	return strings.Map(func(r rune) rune {
		if r < ' ' || r > '~' {
			return '?'
		}
		return r
	}, text)
}
