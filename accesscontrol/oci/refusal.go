package oci

import (
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/claimgate/claimgate/authn"
)

// Refusal is the answer to a request that may not pass, in a registry's terms.
type Refusal struct {
	Status int
	// Code is an error code of the distribution specification, such as DENIED.
	Code string
	// Message is safe to show to the caller.
	Message string
	// Header holds the challenge or Retry-After. It may be nil.
	Header http.Header
}

func refuse(status int, code, message string) *Refusal {
	return &Refusal{Status: status, Code: code, Message: message}
}

func (f *Refusal) Error() string { return f.Message }

// Write sends f as a registry error. If w already has an X-Request-Id header, the message ends with it.
func (f *Refusal) Write(w http.ResponseWriter) {
	header := w.Header()
	for name, values := range f.Header {
		header[name] = values
	}
	header["Content-Type"] = jsonType
	header[apiVersionHeader] = apiVersion
	w.WriteHeader(f.Status)

	message := f.Message
	if id := header["X-Request-Id"]; len(id) > 0 {
		message += " (request " + id[0] + ")"
	}
	// A failed write means that the caller has gone.
	_, _ = io.WriteString(w, `{"errors":[{"code":`+jsonString(f.Code)+`,"message":`+jsonString(message)+"}]}\n")
}

// jsonString quotes text. Most needs no escape, and so is spared the encoder.
func jsonString(text string) string {
	for _, c := range []byte(text) {
		if c < ' ' || c > '~' || c == '"' || c == '\\' || c == '<' || c == '>' || c == '&' {
			quoted, _ := json.Marshal(text) // a string cannot fail
			return string(quoted)
		}
	}
	return `"` + text + `"`
}

const apiVersionHeader = "Docker-Distribution-Api-Version"

// Header values that every response shares. They are full slices, so an append copies them.
var (
	jsonType   = []string{"application/json"}
	apiVersion = []string{"registry/2.0"}
)

// refuseCredential renders a failed authentication.
func (g *Guard) refuseCredential(r *http.Request, scope string, err error) *Refusal {
	failure := authn.AsError(err)
	switch status := failure.Status(); {
	case errors.Is(err, authn.ErrNoCredential):
		return g.challenge(r, scope, "", failure.Summary)
	case status == http.StatusUnauthorized:
		return g.challenge(r, scope, "invalid_token", failure.Summary)
	default:
		f := &Refusal{Status: status, Code: "UNAVAILABLE", Message: failure.Summary, Header: http.Header{}}
		if status == http.StatusTooManyRequests {
			f.Code = "TOOMANYREQUESTS"
		}
		failure.SetRetryAfter(f.Header)
		return f
	}
}

var quoter = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\r", "", "\n", "")

// challenge leaves out empty parameters, because Docker's parser stops at the first one.
func (g *Guard) challenge(r *http.Request, scope, problem, message string) *Refusal {
	realm, service := g.realm, g.cfg.Service
	if realm == "" {
		realm = g.cfg.BaseURL(r) + "/auth/token"
	}
	if service == "" {
		service = "claimgate"
	}
	value := `Bearer realm="` + quoter.Replace(realm) + `",service="` + quoter.Replace(service) + `"`
	if scope != "" {
		value += `,scope="` + scope + `"`
	}
	if problem != "" {
		value += `,error="` + problem + `"`
	}
	f := refuse(http.StatusUnauthorized, "UNAUTHORIZED", message)
	f.Header = http.Header{"Www-Authenticate": {value}}
	return f
}

func realmURL(realm string) string {
	if u, err := url.Parse(realm); err != nil || u.Host == "" || u.Scheme != "https" && u.Scheme != "http" {
		return ""
	}
	return realm
}
