package door

import (
	"cmp"
	"errors"
	"net"
	"net/http"
	"slices"
	"strings"
)

// Routes finds the door of a request.
type Routes struct {
	// The handler of a door that is off is nil.
	hosts, paths map[string]http.Handler
	trees        []tree // longest first
}

type tree struct {
	root    string
	handler http.Handler
}

// Open builds every door that is on. The error joins all problems.
func (e *Env) Open() (*Routes, error) {
	routes := &Routes{hosts: map[string]http.Handler{}, paths: map[string]http.Handler{}}
	var errs []error
	for i, d := range e.Config.Doors {
		spec := e.Config.Specs[i]
		var handler http.Handler
		judge, err := d.Judge(e)
		errs = append(errs, err)
		if spec.On || spec.Revokes && e.Config.Any(func(s Spec) bool { return s.MintsKeys }) {
			handler, err = d.Open(e.gate(spec, judge))
			errs = append(errs, err)
		}
		routes.add(spec, handler)
	}
	return routes, errors.Join(errs...)
}

func (routes *Routes) add(spec Spec, handler http.Handler) {
	if spec.Host != "" {
		routes.hosts[hostName(spec.Host)] = handler
	}
	for _, path := range spec.Routes {
		if root, ok := strings.CutSuffix(path, "/*"); ok {
			routes.Mount(root, handler)
		} else {
			routes.paths[path] = handler
		}
	}
}

// Mount gives handler the path root and all below it.
func (routes *Routes) Mount(root string, handler http.Handler) {
	routes.trees = append(routes.trees, tree{root, handler})
	slices.SortStableFunc(routes.trees, func(a, b tree) int { return cmp.Compare(len(b.root), len(a.root)) })
}

// Handle gives handler one path.
func (routes *Routes) Handle(path string, handler http.Handler) { routes.paths[path] = handler }

func hostName(host string) string {
	if name, _, err := net.SplitHostPort(host); err == nil {
		host = name
	}
	return strings.ToLower(strings.TrimSuffix(strings.Trim(host, "[]"), "."))
}

// Find returns the handler for r, or nil. It does not clean the path, which each door must see as it came.
func (routes *Routes) Find(r *http.Request) http.Handler {
	if len(routes.hosts) > 0 {
		if handler, ok := routes.hosts[hostName(r.Host)]; ok {
			return handler
		}
	}
	if handler, ok := routes.paths[r.URL.Path]; ok {
		return handler
	}
	for _, t := range routes.trees {
		if rest, ok := strings.CutPrefix(r.URL.Path, t.root); ok && (rest == "" || rest[0] == '/' || t.root == "") {
			return t.handler
		}
	}
	return nil
}

// NotFound answers for a path that no door has, or whose door is off.
func NotFound(w http.ResponseWriter, r *http.Request) {
	Problemf(http.StatusNotFound, "no door is configured for this path").WriteJSON(w, r)
}
