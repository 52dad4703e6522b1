package redisstore

import (
	"context"
	"strconv"

	"github.com/foreshard/foreshard/internal/redis/store"
)

// UseDatabase is for [store.UseDatabase].
func (d *dialer) UseDatabase(database store.DatabaseFunc) { d.database = database }

// Database is for [store.DatabaseOf].
func (c *conn) Database() (number int, shared bool) { return c.database, c.shared }

func (d *dialer) selectDatabase(ctx context.Context, c *conn) (err error) {
	if d.database != nil {
		c.database, c.shared = d.database()
	}
	if c.database != 0 {
		_, err = c.do(ctx, "SELECT", strconv.Itoa(c.database))
	}
	return err
}

// isAnothers reports whether a line of CLIENT LIST is that of a client in a database that something else may use.
func (c *conn) isAnothers(line string) bool {
	return c.shared && clientField(line, "db") != strconv.Itoa(c.database)
}

var setAsideScript = newScript("setting keys aside", evenWhenFull+guarded+pinned+`
for i = 2, #KEYS do
  if not pinned(KEYS[i]) and redis.call('EXISTS', KEYS[i]) == 1 then redis.call('RENAME', KEYS[i], '`+store.StalePrefix+`' .. KEYS[i]) end
end
return refused`)

// SetAside implements [store.StaleKeeper].
func (c *conn) SetAside(ctx context.Context, token store.Token, keys []string) error {
	_, err := c.runWith(ctx, setAsideScript, append([]string{tokensKey}, keys...), token.Name, token.Value)
	return err
}
