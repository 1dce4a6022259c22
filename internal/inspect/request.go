package inspect

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/internal/config"
	"github.com/claimgate/claimgate/internal/door/exchange"
)

// Request is what the caller asks for: an action on a repository, an exchange, or with neither only to be known.
type Request struct {
	// Door defaults to exchange with a Service, and otherwise to registry.
	Door       config.Door          `json:"door"`
	Repository string               `json:"repository"`
	Action     accesscontrol.Action `json:"action"`
	Reference  string               `json:"reference"`
	Method     string               `json:"method"`
	ClientIP   string               `json:"clientIp"`
	UserAgent  string               `json:"userAgent"`
	TLSVersion string               `json:"tlsVersion"`
	exchange.Request
}

func (r Request) writesTag() bool {
	return r.Action == accesscontrol.Update || r.Action == accesscontrol.Create && r.Reference != "" && !strings.Contains(r.Reference, ":")
}

// forCache reports whether r is an action that the cache section governs.
func (e *Explainer) forCache(r Request) bool {
	return r.Action != "" && e.cfg.Protects(r.Door) == config.ProtectsCache
}

var defaultMethods = map[accesscontrol.Action]string{
	accesscontrol.Read: http.MethodGet, accesscontrol.Create: http.MethodPost, accesscontrol.Update: http.MethodPut, accesscontrol.Delete: http.MethodDelete,
}

// complete fills in the defaults of r, and refuses a request that no door would see.
func (e *Explainer) complete(r *Request) error {
	if r.Service != "" {
		if r.Door = cmp.Or(r.Door, config.DoorExchange); r.Door != config.DoorExchange || e.cfg.Exchange == nil || r.Action != "" {
			return errors.New("a service needs the exchange door, an exchange section, and no action")
		}
		if r.Repository != "" {
			r.Repositories = append(slices.Clip(r.Repositories), r.Repository)
		}
		return r.Validate(e.cfg.Exchange)
	}
	if r.Door = cmp.Or(r.Door, config.DoorRegistry); e.forCache(*r) {
		if name := e.cfg.Cache.Repository; r.Repository != "" && r.Repository != name {
			return fmt.Errorf("for a cache, the policy sees only the repository %q (cache.repository)", name)
		}
		// A cache has no references, and every write to it is a create.
		if r.Repository, r.Reference = e.cfg.Cache.Repository, ""; r.Action == accesscontrol.Update {
			r.Action = accesscontrol.Create
		}
	}
	switch {
	case !slices.Contains(config.Doors, r.Door):
		return fmt.Errorf("the door must be one of %q", config.Doors)
	case len(r.Repositories)+len(r.Permissions) > 0 || r.Silo != "" || r.Duration != 0:
		return errors.New("repositories, permissions, silo and duration need a service: github or oxide")
	case r.Action == "" && r.Repository == "" && r.Reference == "":
		return nil
	case defaultMethods[r.Action] == "":
		return errors.New("the action must be read, create, update or delete")
	case !accesscontrol.ValidRepository(r.Repository):
		return fmt.Errorf("%.300q is not a repository name", r.Repository)
	case !slices.Contains([]config.Door{config.DoorRegistry, config.DoorTokenService, config.DoorForwardAuth, config.DoorCache}, r.Door):
		return fmt.Errorf("the %s door has no actions on repositories", r.Door)
	case r.Action == accesscontrol.Create && (r.Reference != "" || e.forCache(*r)):
		r.Method = cmp.Or(r.Method, http.MethodPut)
	}
	r.Method = cmp.Or(r.Method, defaultMethods[r.Action])
	return nil
}
