// Package browser tests the console in Chromium, with people who sign in at a real OpenID provider.
// .ci/peers/browser installs both.
package browser

import (
	"context"
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	. "github.com/claimgate/claimgate/internal/testkit"
	"github.com/claimgate/claimgate/internal/testkit/e2e"
)

func TestMain(m *testing.M) { e2e.Main(m) }

// patience only ends a test that has failed.
const patience = 10 * time.Minute

// tab is a page in a Chromium of its own, with no cookies at first.
type tab struct {
	t   *testing.T
	ctx context.Context

	mu sync.Mutex
	// complaints holds what the browser logged about the console's pages, such as breaches of their Content-Security-Policy.
	complaints []string
}

func newTab(t *testing.T) *tab {
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(Program(t, "chromium")), chromedp.DisableGPU, chromedp.WindowSize(1280, 900), chromedp.WSURLReadTimeout(patience),
		chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true), chromedp.Flag("no-proxy-server", true),
		// The provider's login page names a web font, and the browser has hosts of its own to call.
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost"),
	)
	if os.Geteuid() == 0 {
		options = append(options, chromedp.NoSandbox)
	}
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewExecAllocator(ctx, options...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	t.Cleanup(cancel)

	b := &tab{t: t, ctx: ctx}
	messages := chromedp.Console(ctx)
	go func() {
		for message, err := range messages {
			if err != nil {
				return
			}
			if strings.Contains(message.Text, "Content Security Policy") {
				b.mu.Lock()
				b.complaints = append(b.complaints, message.Text)
				b.mu.Unlock()
			}
		}
	}()
	t.Cleanup(func() { Equal(t, "breaches of the Content-Security-Policy", b.takeComplaints(), nil) })
	return b
}

func (b *tab) takeComplaints() []string {
	b.mu.Lock()
	defer b.mu.Unlock()
	taken := b.complaints
	b.complaints = nil
	return taken
}

func run[T any](b *tab, action chromedp.Action[T]) T {
	b.t.Helper()
	value, err := chromedp.Run(b.ctx, action)
	OK(b.t, err)
	return value
}

// eval returns the value of a JavaScript expression. The arguments go into the format as JSON.
func eval[T any](b *tab, format string, args ...any) T {
	b.t.Helper()
	for i, arg := range args {
		args[i] = JSON(arg)
	}
	return run(b, chromedp.Evaluate[T](fmt.Sprintf(format, args...)))
}

// load runs an action that leads to another page, and expects that page's status and the parts in its text.
func (b *tab) load(action chromedp.Action[chromedp.Void], status int, parts ...string) {
	b.t.Helper()
	response, err := chromedp.RunResponse(b.ctx, action)
	OK(b.t, err)
	if int(response.Status) != status {
		b.t.Fatalf("%s: status %d, want %d:\n%s", response.URL, response.Status, status, b.text("body"))
	}
	Contains(b.t, b.text("body"), parts...)
}

func (b *tab) open(address string, status int, parts ...string) {
	b.t.Helper()
	b.load(chromedp.Navigate(address), status, parts...)
}

// await loads the page again until it has the text, since decisions are recorded in the background.
func (b *tab) await(text string) {
	b.t.Helper()
	Eventually(b.t, "the page shows "+text, func() bool {
		if strings.Contains(b.text("main"), text) {
			return true
		}
		b.load(chromedp.Reload(), 200)
		return false
	})
}

func (b *tab) count(selector string) int {
	b.t.Helper()
	return eval[int](b, `document.querySelectorAll(%s).length`, selector)
}

// find fails at once where chromedp would wait: no script of the console's adds an element later.
func (b *tab) find(selector string) chromedp.CSS {
	b.t.Helper()
	if b.count(selector) == 0 {
		b.t.Fatalf("no %s on %s:\n%s", selector, run(b, chromedp.Location()), eval[string](b, `document.body.innerText`))
	}
	return chromedp.CSS(selector)
}

// follow clicks on something that leads to another page.
func (b *tab) follow(selector string, status int, parts ...string) {
	b.t.Helper()
	b.load(chromedp.Click(b.find(selector)), status, parts...)
}

func (b *tab) click(selector string) {
	b.t.Helper()
	run(b, chromedp.Click(b.find(selector)))
}

func (b *tab) text(selector string) string {
	b.t.Helper()
	return eval[string](b, `document.querySelector(%s).innerText`, b.find(selector))
}

func named(name string) string { return fmt.Sprintf("[name=%q]", name) }

func (b *tab) value(name string) string {
	b.t.Helper()
	return eval[string](b, `document.querySelector(%s).value`, b.find(named(name)))
}

// fill takes the names and values of fields in turn.
func (b *tab) fill(pairs ...string) {
	b.t.Helper()
	for i := 0; i < len(pairs); i += 2 {
		eval[string](b, `document.querySelector(%s).value = %s`, b.find(named(pairs[i])), pairs[i+1])
	}
}

func (b *tab) press(keys string) {
	b.t.Helper()
	run(b, chromedp.KeyEvent(keys))
}

// tabTo presses Tab until the focus is on the selector, and expects to see where the focus is at every stop.
func (b *tab) tabTo(selector string) {
	b.t.Helper()
	b.find(selector)
	for range 100 {
		if eval[bool](b, `document.activeElement.matches(%s)`, selector) {
			return
		}
		b.press(kb.Tab)
		hidden := eval[string](b, `(e => e == document.body || [null, "::after"].some(part => getComputedStyle(e, part).outlineStyle != "none")
			? "" : e.outerHTML)(document.activeElement)`)
		Equal(b.t, "a stop whose focus cannot be seen", hidden, "")
	}
	b.t.Fatalf("the Tab key never reaches %s", selector)
}
