"""The words that a made-up company is put together from. Earlier names are drawn more often."""

_GIVEN = """
James Maria John Anna David Sarah Michael Laura José Emma Daniel Sofia Robert Julia Thomas Elena
Wei Priya Mohammed Fatima Carlos Ana Peter Hannah Paul Lisa Mark Emily Andrew Olivia Luis Chloé
William Jennifer Richard Linda Joseph Susan Charles Karen Matthew Nancy Anthony Sandra Steven Ashley
Kevin Michelle Brian Amanda George Melissa Edward Rebecca Jason Sharon Ryan Cynthia Jacob Amy Eric
Angela Jonathan Nicole Justin Helen Scott Samantha Benjamin Rachel Samuel Catherine Patrick Ruth
Alexander Diane Jack Victoria Dennis Lauren Aaron Megan Adam Andrea Nathan Grace Henry Alice Noah
Ann Joann Ethan Natalie Liam Charlotte Oliver Isabella Lucas Mia Oscar Zoë André Inés François
Renée Jürgen Björn Åsa Sébastien Hélène Andrés Lucía Joaquín Mónica Raúl Verónica Tomás Begoña João
Conceição António Márcia Stéphane Amélie Jérôme Anaïs Noël Céline Günther Käthe Zoltán Réka László
Jiří Šárka Václav Ömer Gül Çelik Seán Siobhán Ciarán Niamh Rahul Anjali Amit Deepa Sanjay Kavita
Vikram Neha Arjun Pooja Rohan Lakshmi Suresh Divya Karthik Meera Nikhil Sunita Ravi Asha Ahmed Aisha
Omar Layla Hassan Zainab Yusuf Mariam Khalid Noor Tariq Salma Ibrahim Yasmin Karim Amira Reza Shirin
Jun Mei Hao Ling Ming Xiu Lei Yan Bo Jing Hiroshi Yuki Takeshi Sakura Kenji Naoko Haruto Akiko Minho
Jiwoo Seojun Hana Minh Linh Tuan Thao Kwame Ama Chinedu Ngozi Tunde Folake Thabo Zanele Kofi Amara
Ivan Olga Dmitri Natalia Sergei Irina Mikhail Tatiana Andrei Oksana Piotr Agnieszka Marek Katarzyna
Lars Ingrid Erik Astrid Nils Freja Mikko Aino Sven Sigrid Hans Greta Klaus Ursula Stefan Petra Jan
Marieke Pieter Femke Marco Giulia Luca Chiara Matteo Francesca Paolo Silvia Diego Carmen Javier
Pilar Miguel Rosa Pablo Teresa Rafael Beatriz Nikos Eleni Yannis Dimitra Avi Tamar Eitan Noa Pierre
Camille Jean-Luc Marie-Claire Antoine Margaux Hugo Manon Felix Clara Victor Nora Simon Vera Martin
"""

_FAMILY = """
Smith García Wang Johnson Müller Kim Singh Williams Li Brown Nguyen Jones Rodríguez Zhang Miller
Patel Davis Martínez Chen Wilson Kumar Anderson López Taylor Lee Thomas González Moore Liu Jackson
Martin Pérez Thompson White Sánchez Harris Clark Ramírez Lewis Robinson Walker Young Allen King
Wright Scott Torres Hill Flores Green Adams Nelson Baker Hall Rivera Campbell Mitchell Carter
Roberts Gómez Phillips Evans Turner Díaz Parker Cruz Edwards Collins Reyes Stewart Morris Morales
Murphy Cook Rogers Gutiérrez Ortiz Morgan Cooper Peterson Bailey Reed Kelly Howard Ramos Cox Ward
Richardson Watson Brooks Chávez Wood Bennett Gray Mendoza Ruiz Hughes Price Álvarez Castillo Sanders
Myers Long Ross Foster Jiménez Powell Jenkins Perry Russell Sullivan Bell Coleman Butler Henderson
Barnes Fisher Simmons Graham Wallace Hamilton O'Brien O'Connor O'Neill D'Angelo McDonald MacLeod
Schmidt Schneider Fischer Weber Meyer Wagner Becker Schulz Hoffmann Schäfer Koch Bauer Richter Klein
Schröder Neumann Schwarz Zimmermann Krüger Hartmann Köhler Bernard Dubois Durand Leroy Moreau
Laurent Lefèvre Fournier Girard Bonnet Dupont Lambert Rousseau Mercier Côté Gagné Rossi Russo
Ferrari Esposito Bianchi Romano Colombo Ricci Marino Greco Conti Silva Santos Ferreira Pereira
Oliveira Costa Gonçalves Araújo Simões Carvalho Almeida Muñoz Núñez Peña Ibáñez Jansen Bakker Visser
Smit Mulder Peeters Andersson Johansson Karlsson Nilsson Lindström Sjöberg Åberg Hansen Nielsen
Larsen Olsen Virtanen Mäkinen Korhonen Nowak Kowalski Wiśniewski Wójcik Zieliński Novák Dvořák
Svoboda Horváth Kovács Szabó Nagy Popescu Ionescu Petrović Jovanović Ivanov Smirnov Kuznetsov Popov
Shevchenko Kovalenko Papadopoulos Georgiou Öztürk Şahin Demir Kaya Cohen Levi Friedman Khan Ali
Hussain Rahman Haddad Mansour Saleh Hosseini Karimi Sharma Gupta Shah Reddy Iyer Nair Mehta Joshi
Chatterjee Banerjee Desai Yang Huang Zhao Wu Zhou Xu Lin Sato Suzuki Takahashi Tanaka Watanabe
Yamamoto Nakamura Kobayashi Park Choi Jung Kang Tran Pham Hoang Okafor Adeyemi Mensah Diallo Traoré
Mwangi Dlamini Ndlovu Abebe Lloyd-Jones García-Vega Fitzgerald Whitfield Blackwood Ashworth Thornton
"""

_DEPARTMENTS = """
Sales Engineering Support Operations Manufacturing Logistics Marketing Finance Research Product
Consulting Retail Quality Procurement Security Design Facilities Legal Recruiting Training Payroll
Compliance Communications Treasury Audit
"""

_RANKS = "Junior Associate Senior Lead Principal"
_ROLES = """
Engineer Analyst Designer Manager Director Accountant Consultant Technician Buyer Planner Recruiter
Counsel Scientist Architect Administrator Coordinator Auditor Trainer Writer Operator
"""

GIVEN_NAMES = _GIVEN.split()
FAMILY_NAMES = _FAMILY.split()
DEPARTMENTS = _DEPARTMENTS.split()
ROLES = _ROLES.split()
TITLES = [f"{rank} {role}" for rank in _RANKS.split() for role in ROLES]
