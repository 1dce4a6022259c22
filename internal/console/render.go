package console

import (
	"crypto/sha256"
	"embed"
	"errors"
	"fmt"
	"html/template"
	"io/fs"
	"net/http"
	"path"
	"strings"
	"sync"

	"github.com/claimgate/claimgate/internal/audit"
	"github.com/claimgate/claimgate/internal/audit/logging"
	"github.com/claimgate/claimgate/internal/door"
	"github.com/claimgate/claimgate/internal/door/admin"
	"github.com/claimgate/claimgate/internal/state/history"
)

//go:embed templates static
var files embed.FS

// pages holds a template for each file of templates/pages. They are parsed on first use, which other commands never make.
var pages = sync.OnceValue(func() map[string]*template.Template {
	shared := template.Must(template.New("frame.html").Funcs(functions).ParseFS(files, "templates/*.html"))
	names, _ := fs.Glob(files, "templates/pages/*.html") // the pattern is well-formed
	parsed := map[string]*template.Template{}
	for _, name := range names {
		parsed[strings.TrimSuffix(path.Base(name), ".html")] = template.Must(template.Must(shared.Clone()).ParseFS(files, name))
	}
	return parsed
})

// asset returns the address of a static file. It changes with the content, so browsers may keep the file for good.
func asset(name string) (string, error) {
	data, err := files.ReadFile("static/" + name)
	sum := sha256.Sum256(data)
	return fmt.Sprintf("%s/static/%s?v=%x", Path, name, sum[:6]), err
}

func (v *visit) static() {
	name := v.r.PathValue("name")
	address, err := asset(name)
	if err != nil {
		v.fail(door.Problemf(http.StatusNotFound, "the console has no such file"))
		return
	}
	// During an upgrade, a replica can be asked for another release's file.
	if address == v.r.URL.RequestURI() {
		v.w.Header().Set("Cache-Control", "public, max-age=31536000, immutable")
	}
	http.ServeFileFS(v.w, v.r, files, "static/"+name)
}

// frame is what every template sees.
type frame struct {
	Title, Notice string
	// Tabs is empty without a session.
	Tabs            []choice
	User, FormToken string
	MayChange       bool
	Page            any
}

// choice is one of a row of links.
type choice struct {
	Label, Link string
	Current     bool
}

func (v *visit) tabs() []choice {
	section, _, _ := strings.Cut(strings.TrimPrefix(v.r.URL.Path, Path+"/"), "/")
	tabs := []choice{
		{Label: "Overview", Link: "/"}, {Label: "Decisions", Link: "/decisions"}, {Label: "Try it", Link: "/try"},
		{Label: "Access", Link: "/access"}, {Label: "Trust", Link: "/trust-policies"}, {Label: "Keys", Link: "/keys"},
	}
	for i := range tabs {
		tabs[i].Current = tabs[i].Link == "/"+section
	}
	return tabs
}

// show sends the named page with its data.
func (v *visit) show(status int, name, title string, data any) {
	f := frame{Title: title, Notice: v.takeCookie(noticeCookie), Page: data}
	if v.secret != "" {
		f.Tabs, f.User, f.FormToken, f.MayChange = v.tabs(), v.user.Name(), admin.FormToken(v.secret), v.api.MayChange(v.r.Context(), v.user)
	}
	var page strings.Builder
	if err := pages()[name].Execute(&page, f); err != nil {
		v.log(err)
		door.Problemf(http.StatusInternalServerError, "the page could not be made").WriteText(v.w, v.r)
		return
	}
	v.w.Header().Set("Content-Type", "text/html; charset=utf-8")
	v.w.WriteHeader(status)
	// A token can be pasted into any field, and none may come back.
	_, _ = v.w.Write(logging.Redact([]byte(reveal(page.String())))) // a failed write means that the browser has gone
}

func (v *visit) log(err error) {
	v.api.Recorder.Log().Warn().Str("request_id", audit.FromContext(v.r.Context()).ID).Err(err).Msg("the console cannot answer")
}

type failurePage struct{ Message, RequestID string }

var failureTitles = map[int]string{
	http.StatusForbidden: "Not allowed", http.StatusNotFound: "Not found", http.StatusServiceUnavailable: "Unavailable for now",
}

// fail sends a page that holds only the problem.
func (v *visit) fail(p *door.Problem) {
	title, ok := failureTitles[p.Status]
	if !ok {
		title = "That did not work"
	}
	page := failurePage{Message: p.Message}
	if p.Status != http.StatusNotFound { // beside an id that was not found, a second one would only confuse
		page.RequestID = audit.FromContext(v.r.Context()).ID
	}
	v.show(p.Status, "failure", title, page)
}

// check reports whether err, from the admin API or the history, is nil. If not, it answers the request.
func (v *visit) check(err error) bool {
	switch {
	case err == nil:
		return true
	case errors.Is(err, history.ErrOff):
		v.show(http.StatusOK, "history-off", "Decisions", nil)
	default:
		v.fail(v.problemOf(err))
	}
	return false
}

// problemOf returns what to say of err, and logs the cause of an outage.
func (v *visit) problemOf(err error) *door.Problem {
	if errors.Is(err, history.ErrFilter) {
		return door.Problemf(http.StatusBadRequest, "%v", err)
	}
	problem := admin.ProblemOf(err)
	if problem.Status == http.StatusServiceUnavailable {
		v.log(err)
	}
	return problem
}
