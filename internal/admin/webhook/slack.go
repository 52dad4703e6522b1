package webhook

import (
	"encoding/json"
	"regexp"
	"strings"

	"github.com/foreshard/foreshard/internal/admin/plantext"
)

// maxText keeps within Slack's limit of 3,000 characters for a block. maxLine keeps one long key from using them all.
const maxText, maxLine = 2900, 600

var (
	// Slack reads these three as the start of a mention, a link or an entity.
	slackEscapes = strings.NewReplacer("&", "&amp;", "<", "&lt;", ">", "&gt;")
	// Other receivers of Slack's format read a bare @channel as a mention. A zero-width space after the @ prevents that.
	bareMention = regexp.MustCompile(`\B@\b`)
)

// body returns the notice as an incoming webhook of Slack takes it. The block is what Slack shows, as plain text.
// The text is for notifications, and for receivers that know no blocks.
func (n notice) body(fleet string) []byte {
	lines := n.lines()
	lines[0] = "Foreshard, fleet " + fleet + ": " + lines[0]
	var kept []string
	length := 0
	for _, line := range lines {
		line = escapeLine(line)
		length += len(line) + 1
		if length <= maxText {
			kept = append(kept, line)
		}
	}
	text := strings.Join(kept, "\n")
	type object = map[string]any
	body, _ := json.Marshal(object{ // strings and booleans always encode
		"text": text, "mrkdwn": false, "parse": "none", "link_names": false, "unfurl_links": false, "unfurl_media": false,
		"blocks": []object{{"type": "section", "text": object{"type": "plain_text", "text": text, "emoji": false}}},
		"event":  n.event, "fleet": fleet, "plan": n.plan,
	})
	return body
}

func escapeLine(line string) string {
	var escaped strings.Builder
	for _, r := range bareMention.ReplaceAllString(plantext.Plain(line), "@\u200b") {
		if escaped.Len() >= maxLine {
			return escaped.String() + "…"
		}
		escaped.WriteString(slackEscapes.Replace(string(r)))
	}
	return escaped.String()
}
