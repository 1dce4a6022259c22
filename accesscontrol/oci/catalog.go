package oci

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strconv"

	"github.com/claimgate/claimgate/accesscontrol"
)

func (v *visit) serveCatalog(w http.ResponseWriter) *Refusal {
	event := v.decide(v.question())
	if !event.Decision.Allowed {
		return v.conclude(event)
	}
	query, size := v.r.URL.Query(), maxPage
	if n := query.Get("n"); n != "" {
		var err error
		if size, err = strconv.Atoi(n); err != nil || size < 0 {
			return v.invalid(refuse(http.StatusBadRequest, "PAGINATION_NUMBER_INVALID", "n must be a whole number, zero or more"))
		}
		size = min(size, maxPage)
	}
	last := query.Get("last")
	if last != "" && !accesscontrol.ValidRepository(last) {
		return v.invalid(refuse(http.StatusBadRequest, "NAME_INVALID", "last must be a repository name"))
	}

	ctx, cancel := context.WithTimeout(v.r.Context(), listTimeout)
	defer cancel()
	// One name more than the page holds tells whether a next page would have anything on it.
	names, err := v.visibleNames(ctx, last, size+1)
	if err != nil {
		event = v.failed(*event.Question, err)
	}
	if refusal := v.conclude(event); refusal != nil {
		return refusal
	}
	if len(names) > size {
		if names = names[:size]; size > 0 {
			next := url.Values{"last": {names[size-1]}, "n": {strconv.Itoa(size)}}
			w.Header().Set("Link", "</v2/_catalog?"+next.Encode()+`>; rel="next"`)
		}
	}
	writeJSON(w, struct {
		Repositories []string `json:"repositories"`
	}{names})
	return nil
}

// visibleNames reads the registry's catalog after last until it has want names that the caller may read.
func (v *visit) visibleNames(ctx context.Context, last string, want int) ([]string, error) {
	catalog := list{v, "/v2/_catalog", accesscontrol.Read}
	names, after := []string{}, last
	query := url.Values{"n": {strconv.Itoa(min(want, maxPage))}}
	for {
		if after != "" {
			query.Set("last", after)
		}
		p, err := catalog.page(ctx, query)
		if errors.Is(err, errBadQuery) || err == nil && !p.continuesByName() {
			return v.visibleOfAll(ctx, catalog, last, want)
		}
		if err != nil {
			return nil, err
		}
		// A registry that ignores last starts from the top again.
		fresh := p.names[slices.Index(p.names, after)+1:]
		if names = v.appendVisible(names, fresh, want); len(names) == want || p.next == nil {
			return names, nil
		}
		if len(fresh) == 0 {
			return nil, errors.New("the registry's catalog repeats a page")
		}
		if after = fresh[len(fresh)-1]; query.Has("n") {
			query.Set("n", strconv.Itoa(min(4*len(p.names), maxPage)))
		}
	}
}

// continuesByName is false where the next page is behind a token of the registry's own, as in Quay.
func (p page) continuesByName() bool {
	return p.next == nil || len(p.names) > 0 && p.next.Get("last") == p.names[len(p.names)-1]
}

// visibleOfAll is visibleNames for a registry that cannot start at a name.
func (v *visit) visibleOfAll(ctx context.Context, catalog list, last string, want int) ([]string, error) {
	all, err := catalog.all(ctx)
	start, found := slices.BinarySearch(all, last)
	if found {
		start++
	}
	return v.appendVisible([]string{}, all[start:], want), err
}

func (v *visit) appendVisible(names, candidates []string, want int) []string {
	for _, name := range candidates {
		if len(names) == want {
			break
		}
		if v.id.Delegated() || v.mayRead(name).Decision.Allowed {
			names = append(names, name)
		}
	}
	return names
}
