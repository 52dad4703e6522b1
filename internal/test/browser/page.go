package browser

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/test/testenv"
)

// A Page is a tab. Its methods fail the test.
type Page struct {
	t       testing.TB
	browser *Browser
	session string
	// visited has the addresses that the test has loaded.
	visited []string
}

// Open loads a page in a new window of 1440 by 900. When the test ends, it fails if the page has
// thrown, broken its security policy, opened an alert, or asked for anything outside its own address.
func (b *Browser) Open(t testing.TB, address string) *Page {
	t.Helper()
	p := &Page{t: t, browser: b}
	var target struct{ TargetID, SessionID string }
	p.do("Target.createTarget", object{"url": "about:blank", "newWindow": true}, &target)
	p.do("Target.attachToTarget", object{"targetId": target.TargetID, "flatten": true}, &target)
	p.session = target.SessionID
	for _, domain := range []string{"Runtime", "Log", "Network", "Page"} {
		p.do(domain+".enable", object{}, nil)
	}
	p.do("Emulation.setFocusEmulationEnabled", object{"enabled": true}, nil)
	p.Resize(1440, 900)
	t.Cleanup(func() {
		p.checkEvents()
		_ = b.call("", "Target.closeTarget", object{"targetId": target.TargetID}, nil) // the browser's end closes it too
	})
	p.Navigate(address)
	return p
}

func (p *Page) do(method string, params object, result any) {
	p.t.Helper()
	if err := p.browser.call(p.session, method, params, result); err != nil {
		p.t.Fatal(err)
	}
}

func (p *Page) checkEvents() {
	p.browser.mu.Lock()
	defer p.browser.mu.Unlock()
	for _, event := range p.browser.events[p.session] {
		var params struct {
			Entry   struct{ Source string }
			Request struct{ URL string }
		}
		_ = json.Unmarshal(event.Params, &params) // most events have neither
		asked := params.Request.URL
		under := func(address string) bool { return strings.HasPrefix(asked, address) }
		if asked != "" && !under("data:") && !slices.ContainsFunc(p.visited, under) {
			p.t.Errorf("the page has asked for %s", asked)
		}
		if event.Method == "Runtime.exceptionThrown" || event.Method == "Page.javascriptDialogOpening" || params.Entry.Source == "security" {
			p.t.Errorf("%s: %.600s", event.Method, event.Params)
		}
	}
}

// Navigate loads an address in the same tab.
func (p *Page) Navigate(address string) {
	p.t.Helper()
	p.visited = append(p.visited, address)
	p.do("Page.navigate", object{"url": address}, nil)
	p.Await(`location.href !== 'about:blank' && document.readyState === 'complete'`)
}

// Resize sets the size of the window.
func (p *Page) Resize(width, height int) {
	p.t.Helper()
	p.do("Emulation.setDeviceMetricsOverride", object{"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false}, nil)
}

// SetColorScheme sets the colour scheme: light or dark.
func (p *Page) SetColorScheme(scheme string) {
	p.t.Helper()
	p.do("Emulation.setEmulatedMedia", object{"features": []object{{"name": "prefers-color-scheme", "value": scheme}}}, nil)
}

// evaluate runs JavaScript, with $ and $$ for querySelector and querySelectorAll, as in the developer tools.
func (p *Page) evaluate(expression string, into any) error {
	var answer struct {
		Result           struct{ Value json.RawMessage }
		ExceptionDetails json.RawMessage
	}
	err := p.browser.call(p.session, "Runtime.evaluate", object{"expression": expression, "returnByValue": true, "awaitPromise": true, "includeCommandLineAPI": true}, &answer)
	if err == nil && answer.ExceptionDetails != nil {
		err = fmt.Errorf("%s: %.300s", expression, answer.ExceptionDetails)
	}
	if err != nil || into == nil {
		return err
	}
	return json.Unmarshal(answer.Result.Value, into)
}

// Eval decodes the value of a JavaScript expression into into, unless that is nil.
func (p *Page) Eval(expression string, into any) {
	p.t.Helper()
	if err := p.evaluate(expression, into); err != nil {
		p.t.Fatal(err)
	}
}

// Await waits until an expression is truthy.
func (p *Page) Await(condition string) {
	p.t.Helper()
	testenv.Eventually(p.t, func() error {
		var holds bool
		if err := p.evaluate("Boolean("+condition+")", &holds); err != nil || holds {
			return err
		}
		return fmt.Errorf("still false: %s", condition)
	})
}

// AwaitText waits until the elements that match a selector show each of the texts.
func (p *Page) AwaitText(selector string, texts ...string) {
	p.t.Helper()
	testenv.Eventually(p.t, func() error {
		var shown string
		if err := p.evaluate(fmt.Sprintf(`$$(%q).map(e => e.innerText).join(' ').replace(/\s+/g, ' ')`, selector), &shown); err != nil {
			return err
		}
		if at := slices.IndexFunc(texts, func(text string) bool { return !strings.Contains(shown, text) }); at >= 0 {
			return fmt.Errorf("%s does not show %q, but %q", selector, texts[at], shown)
		}
		return nil
	})
}

// Hover waits for an element, and puts the pointer over its middle.
func (p *Page) Hover(selector string) {
	p.t.Helper()
	var at object
	p.Await(fmt.Sprintf("$(%q)", selector))
	p.Eval(fmt.Sprintf(`{ %s; ({type: 'mouseMoved', x, y}) }`, middleOf(selector)), &at)
	p.do("Input.dispatchMouseEvent", at, nil)
}

// Click waits for an element, and clicks what is on top at its middle. That is one step, so a live page cannot shift in between.
func (p *Page) Click(selector string) {
	p.t.Helper()
	p.Await(fmt.Sprintf(`(() => { %s; return document.elementFromPoint(x, y).dispatchEvent(new MouseEvent('click', {bubbles: true, clientX: x, clientY: y})) })()`, middleOf(selector)))
}

// middleOf returns statements that bring an element into view, and declare x and y.
func middleOf(selector string) string {
	return fmt.Sprintf(`const e = $(%q); e.scrollIntoView({block: 'center'}); const box = e.getBoundingClientRect(), x = box.left + box.width/2, y = box.top + box.height/2`, selector)
}

var keyCodes = map[string]int{"Tab": 9, "Enter": 13, "Escape": 27, "End": 35, "Home": 36, "ArrowLeft": 37, "ArrowUp": 38, "ArrowRight": 39, "ArrowDown": 40}

// Press presses keys such as Tab or ArrowLeft, one after another.
func (p *Page) Press(keys ...string) {
	p.t.Helper()
	for _, key := range keys {
		event := object{"key": key, "code": key, "windowsVirtualKeyCode": keyCodes[key], "text": map[string]string{"Enter": "\r"}[key]}
		for _, event["type"] = range []string{"keyDown", "keyUp"} {
			p.do("Input.dispatchKeyEvent", event, nil)
		}
	}
}

// TabTo waits for an element, and presses Tab until it has the focus.
func (p *Page) TabTo(selector string) {
	p.t.Helper()
	p.Await(fmt.Sprintf("$(%q)", selector))
	for range 100 {
		var there bool
		p.Eval(fmt.Sprintf("document.activeElement.matches(%q)", selector), &there)
		if there {
			return
		}
		p.Press("Tab")
	}
	p.t.Fatalf("the Tab key never reaches %s", selector)
}

// Type enters text where the focus is.
func (p *Page) Type(text string) {
	p.t.Helper()
	p.do("Input.insertText", object{"text": text}, nil)
}

// Screenshot saves the whole page as name.png in the directory FORESHARD_SCREENSHOTS, if that is set.
func (p *Page) Screenshot(name string) {
	p.t.Helper()
	dir := os.Getenv("FORESHARD_SCREENSHOTS")
	if dir == "" {
		return
	}
	var clip object
	var image struct{ Data []byte }
	p.Eval(`scrollTo(0, 0), ({x: 0, y: 0, width: innerWidth, height: document.documentElement.scrollHeight, scale: 1})`, &clip)
	p.do("Page.captureScreenshot", object{"clip": clip, "captureBeyondViewport": true}, &image)
	if err := os.WriteFile(filepath.Join(dir, name+".png"), image.Data, 0o644); err != nil {
		p.t.Fatal(err)
	}
}
