package fake

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net/http"
	"regexp"
	"strconv"
	"testing"
)

// Oxide is a silo whose tokens may live for 1,800 seconds at most.
type Oxide struct {
	Service
	lifetimes map[string]int
}

var uuid = regexp.MustCompile(`^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$`)

// NewOxide starts a silo that takes the stored credential.
func NewOxide(t testing.TB, credential string) *Oxide {
	o := &Oxide{lifetimes: map[string]int{}}
	var flow struct {
		client, deviceCode string
		ttl                int
		confirmed          bool
	}
	routes := http.NewServeMux()
	routes.HandleFunc("POST /device/auth", func(w http.ResponseWriter, r *http.Request) {
		flow.client, flow.deviceCode, flow.confirmed = r.PostFormValue("client_id"), rand.Text(), false
		flow.ttl, _ = strconv.Atoi(r.PostFormValue("ttl_seconds"))
		if o.require(w, uuid.MatchString(flow.client) && flow.ttl > 0, "a form with a UUID and a lifetime") {
			reply(w, http.StatusOK, object{"device_code": flow.deviceCode, "user_code": "BCDF-GHJK", "verification_uri": o.URL, "expires_in": 300})
		}
	})
	routes.HandleFunc("POST /device/confirm", func(w http.ResponseWriter, r *http.Request) {
		var body map[string]string
		switch {
		case !o.require(w, r.Header.Get("Content-Type") == "application/json" && json.NewDecoder(r.Body).Decode(&body) == nil && body["user_code"] == "BCDF-GHJK", "the user code as JSON"):
		case r.Header.Get("Authorization") != "Bearer "+credential:
			reply(w, http.StatusUnauthorized, object{"message": "credentials missing or invalid"})
		case flow.ttl > 1800:
			reply(w, http.StatusBadRequest, object{"message": "the lifetime exceeds the silo's maximum"})
		default:
			flow.confirmed = true
			w.WriteHeader(http.StatusNoContent)
		}
	})
	routes.HandleFunc("POST /device/token", func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.PostFormValue("grant_type") != "urn:ietf:params:oauth:grant-type:device_code":
			reply(w, http.StatusBadRequest, object{"error": "unsupported_grant_type"})
		case !flow.confirmed || r.PostFormValue("device_code") != flow.deviceCode || r.PostFormValue("client_id") != flow.client:
			reply(w, http.StatusBadRequest, object{"error": "authorization_pending"})
		default:
			token := fmt.Sprintf("oxide-token-%.20x", rand.Text())
			o.lifetimes[token] = flow.ttl
			reply(w, http.StatusOK, object{"access_token": token, "token_type": "bearer", "token_id": "0b6f3a52-6c1e-4d0a-9d57-1f2e3a4b5c6d", "time_expires": nil})
		}
	})
	o.start(t, routes)
	return o
}

// Lifetime returns the seconds for which token was minted.
func (o *Oxide) Lifetime(token string) int {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.lifetimes[token]
}
