package fake

import (
	"crypto"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"
)

// GitHub is an Enterprise Server with an App that is installed on acme/widget,
// acme/site and every acme/app-N, and has the permissions in appPermissions.
type GitHub struct {
	Service
	installation int
	grants       map[string]Grant
}

// Grant is what a token was minted for.
type Grant struct {
	Repositories []string          `json:"repositories"`
	Permissions  map[string]string `json:"permissions"`
}

// appPermissions holds the levels that the App can grant.
var appPermissions = map[string][]string{"contents": {"read", "write"}, "issues": {"read", "write"}, "repository_projects": {"read", "write", "admin"}}

func installedOn(name string) bool {
	return name == "widget" || name == "site" || strings.HasPrefix(name, "app-")
}

// describeRepository is as large as GitHub's description, 5.4 KB, most of which is URLs.
func describeRepository(name string) object {
	repository := object{"name": name, "full_name": "acme/" + name, "owner": object{"login": "acme"}}
	for i := range 72 {
		repository[fmt.Sprintf("link_%02d_url", i)] = "https://github.example.com/api/v3/repos/acme/" + name + "{/id}"
	}
	return repository
}

// NewGitHub starts the fake. Its API is at URL + "/api/v3".
func NewGitHub(t testing.TB, clientID string, key crypto.PublicKey) *GitHub {
	g := &GitHub{installation: 1, grants: map[string]Grant{}}
	asApp := func(next http.HandlerFunc) http.HandlerFunc {
		return func(w http.ResponseWriter, r *http.Request) {
			var claims jwt.Claims
			token, err := jwt.ParseSigned(strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer "), []jose.SignatureAlgorithm{jose.RS256})
			now := time.Now()
			if g.require(w, r.UserAgent() != "" && r.Header.Get("Accept") == "application/vnd.github+json", "User-Agent and Accept") &&
				g.require(w, err == nil && token.Claims(key, &claims) == nil && claims.Issuer == clientID, "a JWT of the App") &&
				g.require(w, claims.IssuedAt != nil && claims.IssuedAt.Time().Before(now.Add(-5*time.Second)) &&
					claims.Expiry.Time().After(now) && claims.Expiry.Time().Before(now.Add(10*time.Minute)), "iat in the past and exp within ten minutes") {
				next(w, r)
			}
		}
	}
	routes := http.NewServeMux()
	routes.HandleFunc("GET /api/v3/repos/{owner}/{name}/installation", asApp(func(w http.ResponseWriter, r *http.Request) {
		if r.PathValue("owner") != "acme" || !installedOn(r.PathValue("name")) {
			reply(w, http.StatusNotFound, object{"message": "Not Found"})
			return
		}
		reply(w, http.StatusOK, object{"id": g.installation})
	}))
	routes.HandleFunc("POST /api/v3/app/installations/{id}/access_tokens", asApp(g.mint))
	routes.Handle("DELETE /api/v3/installation/token", Answer(http.StatusNoContent, ""))
	g.start(t, routes)
	return g
}

func (g *GitHub) mint(w http.ResponseWriter, r *http.Request) {
	var grant Grant
	decoder := json.NewDecoder(r.Body)
	decoder.DisallowUnknownFields()
	if !g.require(w, decoder.Decode(&grant) == nil && len(grant.Repositories) > 0 && len(grant.Permissions) > 0, "a token narrowed both ways") {
		return
	}
	var repositories []object
	for _, name := range grant.Repositories {
		if installedOn(name) {
			repositories = append(repositories, describeRepository(name))
		}
	}
	granted := maps.Clone(grant.Permissions)
	maps.DeleteFunc(granted, func(scope, level string) bool { return !slices.Contains(appPermissions[scope], level) })
	switch {
	case r.PathValue("id") != fmt.Sprint(g.installation):
		reply(w, http.StatusNotFound, object{"message": "Not Found"})
	case len(grant.Repositories) > 500:
		reply(w, http.StatusUnprocessableEntity, object{"message": "too many repositories"})
	case len(repositories) != len(grant.Repositories):
		reply(w, http.StatusUnprocessableEntity, object{"message": "a repository is not accessible to the installation"})
	case len(granted) != len(grant.Permissions):
		reply(w, http.StatusUnprocessableEntity, object{"message": "the permissions are not granted to this installation"})
	default:
		token := "ghs_7_" + strings.Repeat(rand.Text()+".-_", 18)
		g.grants[token], granted["metadata"] = grant, "read"
		reply(w, http.StatusCreated, object{
			"token": token, "expires_at": time.Now().Add(time.Hour), "permissions": granted, "repositories": repositories, "repository_selection": "selected",
		})
	}
}

// Reinstall gives the installation a new id.
func (g *GitHub) Reinstall() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.installation++
}

// Grant returns what token was minted for.
func (g *GitHub) Grant(token string) Grant {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.grants[token]
}
