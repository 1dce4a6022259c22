package oci

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"time"

	"github.com/claimgate/claimgate/accesscontrol"
)

const (
	// maxPage is the default and the largest page, and the size that the registry is asked for.
	maxPage        = 1000
	catalogTimeout = time.Minute
)

type catalogPage struct {
	Repositories []string `json:"repositories"`
}

func (v *visit) serveCatalog(w http.ResponseWriter, registry http.Handler) *Refusal {
	event := Event{Identity: v.id, Action: "catalog", Decision: accesscontrol.Decision{
		Allowed: !v.id.Anonymous() || v.cfg.Policy.AdmitsAnonymous(), Rule: "filtered by read",
	}}
	if v.id.Delegated() {
		event.Decision = v.cfg.Policy.DecideCatalog(v.r.Context(), v.id, v.context)
	}
	if !event.Decision.Allowed {
		return v.conclude(event)
	}
	query, size := v.r.URL.Query(), maxPage
	if n := query.Get("n"); n != "" {
		var err error
		if size, err = strconv.Atoi(n); err != nil || size < 0 {
			return refuse(http.StatusBadRequest, "PAGINATION_NUMBER_INVALID", "n must be a whole number, zero or more")
		}
		size = min(size, maxPage)
	}
	last := query.Get("last")
	if last != "" && !accesscontrol.ValidRepository(last) {
		return refuse(http.StatusBadRequest, "NAME_INVALID", "last must be a repository name")
	}

	// One name more than the page holds tells whether a next page would have anything on it.
	var names []string
	names, event.Err = v.visibleNames(registry, last, size+1)
	if refusal := v.conclude(event); refusal != nil {
		return refusal
	}
	if len(names) > size {
		if names = names[:size]; size > 0 {
			next := url.Values{"last": {names[size-1]}, "n": {strconv.Itoa(size)}}
			w.Header().Set("Link", "</v2/_catalog?"+next.Encode()+`>; rel="next"`)
		}
	}
	writeJSON(w, catalogPage{names})
	return nil
}

// visibleNames reads the registry's catalog after last until it has want names that the caller may read.
func (v *visit) visibleNames(registry http.Handler, last string, want int) ([]string, error) {
	names := []string{}
	query := url.Values{"n": {strconv.Itoa(maxPage)}}
	for deadline := time.Now().Add(catalogTimeout); time.Now().Before(deadline); {
		if last != "" {
			query.Set("last", last)
		}
		answer := v.ask(registry, http.MethodGet, "/v2/_catalog", query.Encode(), http.Header{})
		if answer.status == http.StatusBadRequest && query.Has("n") {
			query.Del("n") // its limit is lower than ours
			continue
		}
		var page catalogPage
		if answer.status != http.StatusOK || json.Unmarshal(answer.body.Bytes(), &page) != nil {
			return nil, fmt.Errorf("the registry's catalog answered %d without a list", answer.status)
		}
		// A registry that ignores last starts from the top again.
		fresh := page.Repositories[slices.Index(page.Repositories, last)+1:]
		for _, name := range fresh {
			if v.id.Delegated() || v.decide(accesscontrol.Read, name, "").Decision.Allowed {
				if names = append(names, name); len(names) == want {
					return names, nil
				}
			}
		}
		if answer.header.Get("Link") == "" || len(page.Repositories) == 0 {
			return names, nil
		}
		if len(fresh) == 0 {
			return nil, errors.New("the registry's catalog repeats a page")
		}
		last = fresh[len(fresh)-1]
	}
	return nil, fmt.Errorf("the registry's catalog took longer than the limit of %s", catalogTimeout)
}
