package resp

import (
	"encoding/hex"
	"strings"
)

var errQuotes error = ProtocolError("unbalanced quotes in request")

func isSpace(c byte) bool { return c == ' ' || '\t' <= c && c <= '\r' }

// splitWords reads an inline command by Redis's rules for spaces, quotes and escapes.
func splitWords(line []byte) (words [][]byte, err error) {
	for len(line) > 0 {
		if isSpace(line[0]) {
			line = line[1:]
			continue
		}
		word := []byte{}
		for len(line) > 0 && !isSpace(line[0]) {
			c := line[0]
			if c != '"' && c != '\'' {
				word, line = append(word, c), line[1:]
				continue
			}
			word, line, err = appendQuoted(word, line[1:], c)
			if err != nil {
				return nil, err
			}
		}
		words = append(words, word)
	}
	return words, nil
}

// appendQuoted reads up to the closing quote, which must end the word.
func appendQuoted(word, line []byte, quote byte) (longer, rest []byte, err error) {
	for len(line) > 0 && line[0] != quote {
		c, size := line[0], 1
		if c == '\\' && len(line) > 1 && (quote == '"' || line[1] == quote) {
			c, size = unescape(line)
		}
		word, line = append(word, c), line[size:]
	}
	if len(line) == 0 || len(line) > 1 && !isSpace(line[1]) {
		return nil, nil, errQuotes
	}
	return word, line[1:], nil
}

func unescape(escape []byte) (c byte, size int) {
	if len(escape) >= 4 && escape[1] == 'x' {
		if decoded, err := hex.AppendDecode(nil, escape[2:4]); err == nil {
			return decoded[0], 4
		}
	}
	if at := strings.IndexByte("nrtba", escape[1]); at >= 0 {
		return "\n\r\t\b\a"[at], 2
	}
	return escape[1], 2
}
