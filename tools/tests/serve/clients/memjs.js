// memjs, which speaks the binary protocol.

const assert = require('node:assert/strict');
const client = require('memjs').Client.create(process.argv[2]);

(async () => {
  assert.equal(await client.set('text', 'one\r\nflush_all\r\n', { expires: 60 }), true);
  assert.equal(await client.add('text', 'other', {}), false);
  assert.equal(await client.append('text', 'two'), true);
  assert.equal((await client.get('text')).value.toString(), 'one\r\nflush_all\r\ntwo');
  assert.equal((await client.increment('number', 5, { initial: 3 })).value, 3);
  assert.equal((await client.increment('number', 5, {})).value, 8);
  assert.equal(await client.delete('text'), true);
  assert.equal((await client.get('text')).value, null);
  client.close();
  console.log('memjs works');
})();
