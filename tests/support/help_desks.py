"""A help desk in many languages. The texts and the questions were written, and labelled, by a model."""

# ruff: noqa: RUF001, E501

from typing import NamedTuple


class HelpDesk(NamedTuple):
    sources: list[str]
    """On refunds, delivery and passwords."""
    questions: list[str]
    """One for each source, in other word forms where the language has them."""
    unrelated: list[str]


_TEXTS = {
    "en": """
        Refunds are paid to the card that you used, and it is done in five working days.
        We ship the parcels from our warehouse, and delivery is free for large orders.
        If you have forgotten your password, there is a link on the page to reset it.
        How long does a refund take? | Is shipping a parcel expensive? | What about resetting passwords?
        What is the capital of Mongolia? | Who won the war? | Is it going to rain? | How do I bake bread?""",
    "de": """
        Rückerstattungen werden in fünf Werktagen auf die Karte gebucht, mit der Sie bezahlt haben.
        Die Paketlieferung ist bei großen Bestellungen kostenlos, wie bisher.
        Wenn Sie das Passwort vergessen haben, ist auf der Seite ein Link.
        Wie lange dauert eine Rückerstattung? | Was kostet die Lieferung? | Wo ändere ich Passwörter?
        Wie ist das Wetter in Rom? | Wer war der erste Kaiser? | Was ist ein Vulkan? | Wie backe ich Brot?""",
    "es": """
        Los reembolsos se abonan en la tarjeta con la que pagó, en un plazo de cinco días.
        El envío de los paquetes es gratuito para pedidos grandes.
        Si ha olvidado su contraseña, hay un enlace en la página para cambiarla.
        ¿Cuánto tarda un reembolso? | ¿Qué cuestan los envios? | ¿Cómo recupero contraseñas?
        ¿Cuál es la capital de Mongolia? | ¿Quién ganó la guerra? | ¿Qué es un volcán? | ¿Cómo se hornea el pan?""",
    "fr": """
        Les remboursements sont versés sur la carte que vous avez utilisée, en cinq jours.
        La livraison des colis est gratuite pour les grosses commandes.
        Si vous avez oublié le mot de passe, il y a un lien sur la page.
        Quel est le délai d'un remboursement ? | Combien coûtent les livraisons ? | J'oublie mes mots de passe
        Quelle est la capitale du Pérou ? | Qui a gagné la guerre ? | Qu'est-ce qu'un volcan ? | Où est le lac ?""",
    "ro": """
        Rambursările se fac pe cardul cu care ați plătit, în cinci zile lucrătoare.
        Livrarea coletelor este gratuită pentru comenzile mari.
        Dacă ați uitat parola, pe pagină este un link de resetare.
        Cât durează o rambursare? | Cat costa livrarile? | Cum schimb parolele?
        Care este capitala Mongoliei? | Cine a câștigat războiul? | Ce este un vulcan? | Cum se coace pâinea?""",
    "tr": """
        İadeler, ödeme yaptığınız karta beş iş günü içinde yapılır ve bir ücret alınmaz.
        Büyük siparişler için kargo teslimatı bedavadır.
        Şifrenizi unuttuysanız, sayfada bunun için bir bağlantı var.
        iade ne kadar sürer? | SİPARİŞİM NE ZAMAN GELİR? | Şifremi nasıl değiştiririm?
        Moğolistan'ın başkenti nedir? | Savaşı kim kazandı? | Bir volkan nedir? | Ekmek için ne gerekir?""",
    "vi": """
        Việc hoàn tiền được thực hiện vào thẻ mà bạn đã dùng trong năm ngày.
        Giao hàng là miễn phí cho các đơn lớn của bạn.
        Nếu bạn quên mật khẩu, có một liên kết ở trên trang.
        Hoàn tiền mất bao lâu? | phi giao hang la bao nhieu | Làm sao để đổi mật khẩu?
        Thủ đô của Mông Cổ là gì? | Ai đã thắng cuộc chiến? | Núi lửa là gì? | Làm sao để nướng bánh mì?""",
    "ru": """
        Возвраты зачисляются на карту, с которой вы платили, в течение пяти дней.
        Доставка посылок бесплатна для крупных заказов, как и раньше.
        Если вы забыли пароль, то на странице есть ссылка.
        Сколько ждать возврата? | Как оплатить доставку? | Что делать с паролем?
        Какая столица у Монголии? | Кто победил в войне? | Что такое вулкан? | Как испечь хлеб?""",
    "el": """
        Οι επιστροφές χρημάτων γίνονται στην κάρτα σας σε πέντε ημέρες.
        Η αποστολή των δεμάτων είναι δωρεάν για τις μεγάλες παραγγελίες.
        Αν χαθεί ο κωδικός, υπάρχει ένας σύνδεσμος στη σελίδα.
        Πόσο διαρκεί μια επιστροφή; | Τι κοστίζουν οι αποστολές; | ΠΟΥ ΕΙΝΑΙ Ο ΚΩΔΙΚΟΣ ΜΟΥ;
        Ποια είναι η πρωτεύουσα της Κίνας; | Ποιος νίκησε στον πόλεμο; | Τι είναι ένα ηφαίστειο; | Πώς ψήνω ψωμί;""",
    "ar": """
        يتم الاسترداد إلى البطاقة التي دفعت بها في خمسة أيام.
        التَّوْصِيل مجاني للطلبات الكبيرة من المستودع.
        إذا نسيت كلمة المرور فهناك رابط في الصفحة.
        كم يستغرق استرداد المال؟ | ما هي تكلفة توصيل طلب؟ | كيف أغير كلمة مروري؟
        ما هي عاصمة منغوليا؟ | من فاز في الحرب؟ | ما هو البركان؟ | كيف أخبز الخبز؟""",
    "he": """
        ההחזרים מועברים אל הכרטיס של הלקוח תוך חמישה ימים.
        המשלוח של הזמנות גדולות הוא חינם.
        אם שכחת את הסיסמה, יש קישור בדף.
        מתי מגיע החזר? | כמה עולה משלוח? | איך משנים סיסמה?
        מהי הבירה של מונגוליה? | מי ניצח במלחמה? | מה זה הר געש? | איך אופים את הלחם?""",
    "hi": """
        धनवापसी आपके कार्ड में पाँच दिनों में की जाती है।
        बड़े ऑर्डरों के लिए डिलीवरी मुफ़्त है।
        अगर आप पासवर्ड भूल गए हैं, तो पेज पर एक लिंक है।
        धनवापसी में कितना समय लगता है? | क्या ऑर्डर मुफ्त आता है? | पासवर्ड कैसे बदलें?
        मंगोलिया की राजधानी क्या है? | युद्ध किसने जीता? | ज्वालामुखी क्या है? | रोटी कैसे बनती है?""",
    "th": """
        การคืนเงินจะเข้าบัตรที่คุณใช้ภายในห้าวันทำการ
        การจัดส่งพัสดุเป็นบริการฟรีสำหรับคำสั่งซื้อขนาดใหญ่
        หากคุณลืมรหัสผ่านจะมีลิงก์อยู่ที่หน้าเว็บ
        คืนเงินนานแค่ไหน | ค่าจัดส่งเท่าไหร่ | เปลี่ยนรหัสผ่านได้อย่างไร
        เมืองหลวงของมองโกเลียคืออะไร | ใครเป็นผู้ชนะสงคราม | ภูเขาไฟคืออะไร | การอบขนมปังทำอย่างไร""",
    "zh": """
        我们会在五个工作日内把退款打到您的银行卡。
        大额订单的配送是免费的\uff0c不需要另外申请。
        如果您忘记了密码\uff0c可以在页面上找到链接。
        退款需要多久 | 配送要多少钱 | 我怎么修改密码
        蒙古的首都是什么 | 谁赢得了战争 | 火山是什么 | 我可以怎么烤面包""",
    "ja": """
        ご利用のカードへの返金は五営業日以内に行います。
        大口のご注文は配送が無料になっています。
        パスワードを忘れた場合はページにリンクがあります。
        返金 | 配送料はいくらですか | ﾊﾟｽﾜｰﾄﾞを変えたいです
        モンゴルの首都はどこですか | 戦争に勝ったのは誰ですか | 火山とは何ですか | パンの焼き方はありますか""",
    "ko": """
        환불은 결제한 카드로 5일 안에 처리됩니다.
        대량 주문의 배송비는 무료입니다.
        비밀번호를 잊은 경우 페이지에 링크가 있습니다.
        환불이 얼마나 걸리나요? | 배송은 얼마입니까? | 비밀번호가 기억나지 않아요
        몽골의 수도는 어디입니까? | 누가 전쟁에서 이겼습니까? | 화산은 무엇입니까? | 빵을 구울 수 있습니까?""",
}


def _read(text):
    *sources, questions, unrelated = (line.strip() for line in text.strip().splitlines())
    return HelpDesk(sources, questions.split(" | "), unrelated.split(" | "))


HELP_DESKS = {language: _read(text) for language, text in _TEXTS.items()}
