package fake

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
)

// Quay is a [Registry] behind Quay's token service. That takes only pull, push
// and *, makes a repository when push is asked for, and grants nothing on one
// that does not exist. Its catalog is in no order, with pages behind tokens.
type Quay struct {
	Registry
	// Password is the robot account's.
	Password string
	// WriteOnly takes pull from the account.
	WriteOnly bool

	tokens sync.Map // to the granted "name:action"
}

var quayScope = regexp.MustCompile(`^repository:([\w./-]+):((?:push|pull|\*)(?:,(?:push|pull|\*))*)$`)

func (q *Quay) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path == "/v2/auth" {
		q.serveToken(w, r)
		return
	}
	challenge := fmt.Sprintf(`Bearer realm="http://%s/v2/auth",service="quay"`, r.Host)
	granted, allowed := q.tokens.Load(strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer "))
	if match := registryRoute.FindStringSubmatch(r.URL.Path); match != nil {
		action, scope := "push", "pull,push"
		if r.Method == http.MethodGet || r.Method == http.MethodHead {
			action, scope = "pull", "pull"
		}
		challenge += `,scope="repository:` + match[1] + ":" + scope + `"`
		allowed = allowed && slices.Contains(granted.([]string), match[1]+":"+action)
	}
	switch {
	case !allowed:
		w.Header().Set("WWW-Authenticate", challenge)
		registryError(w, http.StatusUnauthorized, "UNAUTHORIZED")
	case r.URL.Path == "/v2/_catalog":
		q.serveCatalog(w, r)
	default:
		q.Registry.ServeHTTP(w, r)
	}
}

func (q *Quay) serveToken(w http.ResponseWriter, r *http.Request) {
	if _, password, _ := r.BasicAuth(); password != q.Password {
		registryError(w, http.StatusUnauthorized, "UNAUTHORIZED")
		return
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	granted := []string{}
	for _, scope := range r.URL.Query()["scope"] {
		match := quayScope.FindStringSubmatch(scope)
		if match == nil {
			registryError(w, http.StatusBadRequest, "INVALID_REQUEST")
			return
		}
		if strings.Contains(match[2], "push") {
			q.create(match[1])
			granted = append(granted, match[1]+":push")
		}
		if strings.Contains(match[2], "pull") && q.repositories[match[1]] != nil && !q.WriteOnly {
			granted = append(granted, match[1]+":pull")
		}
	}
	token := rand.Text()
	q.tokens.Store(token, granted)
	_ = json.NewEncoder(w).Encode(map[string]string{"token": token})
}

func (q *Quay) serveCatalog(w http.ResponseWriter, r *http.Request) {
	q.mu.Lock()
	defer q.mu.Unlock()
	names := slices.SortedFunc(maps.Keys(q.repositories), func(a, b string) int { return strings.Compare(Digest(a), Digest(b)) })
	start, _ := strconv.Atoi(r.FormValue("next_page"))
	if names = names[start:]; len(names) > registryPage {
		names = names[:registryPage]
		w.Header().Set("Link", fmt.Sprintf(`<http://%s/v2/_catalog?n=%d&next_page=%d>; rel="next"`, r.Host, registryPage, start+registryPage))
	}
	_ = json.NewEncoder(w).Encode(map[string][]string{"repositories": names})
}
