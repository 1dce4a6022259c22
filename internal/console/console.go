// Package console serves the web pages at /admin/console/. They are a view of
// the admin API and of package inspect, and hold no rules of their own: who
// may sign in, read or change is the admin door's to say.
//
// The pages run no script, and load nothing but their own styles.
package console

import (
	"errors"
	"fmt"
	"net/http"
	"sync"

	"github.com/claimgate/claimgate/internal/config"
	"github.com/claimgate/claimgate/internal/config/textfile"
	"github.com/claimgate/claimgate/internal/door"
	"github.com/claimgate/claimgate/internal/door/admin"
	"github.com/claimgate/claimgate/internal/inspect"
	"github.com/claimgate/claimgate/internal/inspect/lint"
)

// Path is where the console stands.
const Path = "/admin/console"

const contentPolicy = "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"

// Limits on the body of a form. Encoding can make a pasted text three times as long.
const (
	formLimit   = door.MaxBody
	tryLimit    = 4 * textfile.MiB
	replayLimit = 4 * config.MaxFileBytes
)

type console struct {
	api       *admin.API
	explainer *inspect.Explainer
	routes    *http.ServeMux
	origins   *http.CrossOriginProtection
	warnings  func() []string
	// replaying is held during a replay, which takes a core and the memory of a second configuration.
	replaying sync.Mutex
}

// New returns the handler of [Path] and all below it, or nil if the admin door is off.
// The doors of env must be open, and explainer must be env's.
func New(env *door.Env, explainer *inspect.Explainer) http.Handler {
	section := door.Find[*admin.Door](env.Config)
	if section == nil || section.API() == nil {
		return nil
	}
	c := &console{
		api: section.API(), explainer: explainer, routes: http.NewServeMux(), origins: http.NewCrossOriginProtection(),
		warnings: sync.OnceValue(func() []string { return lint.Warnings(env.Config) }),
	}
	c.routes.Handle(Path, http.RedirectHandler(Path+"/", http.StatusFound))
	c.open("GET", "/static/{name}", (*visit).static)
	c.open("GET", "/sign-in", (*visit).signInPage)
	c.open("POST", "/sign-in", (*visit).signInWithToken)
	c.open("GET", "/sign-in/link", (*visit).signInWithLink)
	c.open("GET", "/sign-in/provider", (*visit).beginSignIn)
	c.open("GET", "/callback", (*visit).finishSignIn)
	c.form("/sign-out", formLimit, (*visit).signOut)

	c.page("/{$}", (*visit).overview)
	c.page("/decisions", (*visit).decisions)
	c.page("/decisions/{request}", (*visit).decision)
	c.page("/try", (*visit).tryPage)
	c.form("/try", tryLimit, (*visit).try)
	c.page("/try/policy", (*visit).replayPage)
	c.form("/try/policy", replayLimit, (*visit).replay)
	c.page("/access", (*visit).access)
	c.page("/trust-policies", (*visit).policies)
	c.page("/trust-policies/new", (*visit).newPolicy)
	c.form("/trust-policies/new", formLimit, (*visit).addPolicy)
	c.page("/trust-policies/{id}", (*visit).policy)
	c.form("/trust-policies/{id}/delete", formLimit, (*visit).deletePolicy)
	c.page("/keys", (*visit).keys)
	c.form("/keys/{id}/revoke", formLimit, (*visit).revoke)
	c.form("/keys/revoke", formLimit, (*visit).revokeAll)
	c.open("", "/", func(v *visit) {
		_ = v.resume() // with a session the page has its navigation, and without one it does not
		v.fail(door.Problemf(http.StatusNotFound, "the console has no such page"))
	})
	return c
}

func (c *console) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	h := w.Header()
	h.Set("Content-Security-Policy", contentPolicy)
	h.Set("Cross-Origin-Opener-Policy", "same-origin")
	h.Set("Cross-Origin-Resource-Policy", "same-origin")
	h.Set("Referrer-Policy", "same-origin")
	h.Set("X-Content-Type-Options", "nosniff")
	h.Set("X-Frame-Options", "DENY")
	h.Set("Cache-Control", "no-store")
	c.routes.ServeHTTP(w, r)
}

// visit is one request for a page.
type visit struct {
	*console
	w http.ResponseWriter
	r *http.Request
	// secret is that of the session of user. It is empty unless there is one.
	secret string
	user   admin.User
}

var errForeignForm = door.Problemf(http.StatusForbidden, "the form did not come from this console, or is from an earlier sign-in; load the page again")

// open adds a route that needs no session.
func (c *console) open(method, path string, serve func(*visit)) {
	c.routes.HandleFunc(method+" "+Path+path, func(w http.ResponseWriter, r *http.Request) {
		v := &visit{console: c, w: w, r: r}
		if c.origins.Check(r) != nil {
			v.fail(errForeignForm)
			return
		}
		serve(v)
	})
}

// page adds a page for admins and viewers.
func (c *console) page(path string, serve func(*visit)) {
	c.open(http.MethodGet, path, func(v *visit) {
		if v.requireSession() {
			serve(v)
		}
	})
}

// form adds the target of a form of at most limit bytes. Whether its user may do what it asks is left to the admin API.
func (c *console) form(path string, limit int64, serve func(*visit)) {
	c.open(http.MethodPost, path, func(v *visit) {
		switch {
		case !v.requireSession() || !v.readForm(limit):
		case !v.hasFormToken():
			v.fail(errForeignForm)
		default:
			serve(v)
		}
	})
}

// readForm answers the request itself if it returns false.
func (v *visit) readForm(limit int64) bool {
	v.r.Body = http.MaxBytesReader(v.w, v.r.Body, limit)
	err := v.r.ParseForm()
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		v.fail(door.Problemf(http.StatusRequestEntityTooLarge, "the form is larger than the limit of %s", size(limit)))
	} else if err != nil {
		v.fail(door.Problemf(http.StatusBadRequest, "the form could not be read"))
	}
	return err == nil
}

func size(bytes int64) string {
	if bytes >= 1<<20 {
		return fmt.Sprint(bytes>>20, " MiB")
	}
	return fmt.Sprint(bytes>>10, " KiB")
}

// redirect leads to a path below [Path].
func (v *visit) redirect(path string) { http.Redirect(v.w, v.r, Path+path, http.StatusSeeOther) }
