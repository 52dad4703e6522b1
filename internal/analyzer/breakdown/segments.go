package breakdown

import (
	"bytes"
	"unicode"
	"unicode/utf8"
)

// A segment is a word of a key, and the separator after it, which is zero at the key's end.
type segment struct {
	word      []byte
	separator byte
	// numbered says that a number followed the word, as in "user42". With an empty word, all of it is an id.
	numbered bool
}

func isSeparator(c byte) bool {
	switch c {
	case ':', '/', '|', '{', '}', '#', '=', ',', ';', ' ', '?', '&', '[', ']', '(', ')':
		return true
	}
	return false
}

// isJoiner reports whether c separates words, but is also found inside ids, dates and addresses.
func isJoiner(c byte) bool { return c == '_' || c == '-' || c == '.' }

func isDigit(c byte) bool { return c >= '0' && c <= '9' }
func isHex(c byte) bool   { return isDigit(c) || c|0x20 >= 'a' && c|0x20 <= 'f' }

// cutSegment returns the first segment of a key, and what follows it. The form of a word alone decides here
// whether it is an id: a number, a UUID, a hash, a token, an e-mail address, or bytes that are not text.
func cutSegment(key []byte) (s segment, rest []byte) {
	end, wordEnd := 0, -1
	for ; end < len(key) && !isSeparator(key[end]); end++ {
		if wordEnd < 0 && isJoiner(key[end]) {
			wordEnd = end
		}
	}
	switch part := key[:end]; {
	case bytes.IndexByte(part, '@') > 0 || !isText(part):
		s.numbered = true
	case startsWithUUID(part):
		s.numbered, end = true, uuidLength
	default:
		if wordEnd >= 0 {
			end = wordEnd
		}
		s.word, s.numbered = withoutID(key[:end])
	}
	if end == len(key) {
		return s, nil
	}
	s.separator = key[end]
	return s, key[end+1:]
}

func isText(part []byte) bool {
	for i, c := range part {
		if c < ' ' || c > '~' {
			return utf8.Valid(part) && !bytes.ContainsFunc(part[i:], unicode.IsControl)
		}
	}
	return true
}

const uuidLength = 36

func startsWithUUID(part []byte) bool {
	if len(part) < uuidLength || len(part) > uuidLength && !isJoiner(part[uuidLength]) {
		return false
	}
	for i, c := range part[:uuidLength] {
		if dash := i == 8 || i == 13 || i == 18 || i == 23; dash && c != '-' || !dash && !isHex(c) {
			return false
		}
	}
	return true
}

// withoutID returns what is left of a word without its id, and whether it had one.
func withoutID(word []byte) (_ []byte, numbered bool) {
	const shortestHash, shortestToken, longestWord = 8, 12, 40
	firstDigit, numbers, hex := len(word), 0, true
	for i, c := range word {
		if isDigit(c) && (i == 0 || !isDigit(word[i-1])) {
			firstDigit, numbers = min(firstDigit, i), numbers+1
		}
		hex = hex && isHex(c)
	}
	endsInNumber := numbers == 1 && isDigit(word[len(word)-1])
	switch {
	case hex && len(word) >= shortestHash, len(word) > longestWord, numbers > 1, numbers == 1 && !endsInNumber && len(word) >= shortestToken:
		return nil, true
	case endsInNumber && (firstDigit != 1 || word[0] != 'v' || len(word) > 2): // "v2" is a version, and no id
		return word[:firstDigit], true
	}
	return bytes.CutSuffix(word, []byte("*"))
}
