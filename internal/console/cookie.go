package console

import (
	"encoding/base64"
	"net/http"
	"strings"
	"time"
)

const (
	sessionCookie = "claimgate_session"
	attemptCookie = "claimgate_sign_in"
	// noticeCookie carries the outcome of a form to the page that follows it.
	noticeCookie = "claimgate_notice"
)

// setCookie keeps text in the browser. With a lifetime below zero it removes the cookie.
func (v *visit) setCookie(name, text string, lifetime time.Duration) {
	https := func(address string) bool { return strings.HasPrefix(address, "https://") }
	http.SetCookie(v.w, &http.Cookie{
		Name: name, Value: base64.RawURLEncoding.EncodeToString([]byte(text)), MaxAge: int(lifetime / time.Second),
		// The path keeps it from the other doors, and from the servers behind them.
		Path: Path + "/", HttpOnly: true,
		// Strict would hold it back on the way from the provider's login page.
		SameSite: http.SameSiteLaxMode,
		Secure:   v.r.TLS != nil || https(v.api.Edge.BaseURL(v.r)) || https(v.r.Header.Get("Origin")),
	})
}

// cookie returns "" for one that is absent or damaged.
func (v *visit) cookie(name string) string {
	c, err := v.r.Cookie(name)
	if err != nil {
		return ""
	}
	text, err := base64.RawURLEncoding.DecodeString(c.Value)
	if err != nil {
		return ""
	}
	return string(text)
}

// takeCookie is cookie for one that serves only once.
func (v *visit) takeCookie(name string) string {
	text := v.cookie(name)
	if text != "" {
		v.setCookie(name, "", -time.Second)
	}
	return text
}

// done ends a form that has succeeded: the page at path shows the notice.
func (v *visit) done(path, notice string) {
	v.setCookie(noticeCookie, notice, time.Minute)
	v.redirect(path)
}
